"""The alert rules and the dashboard, against a real Prometheus that scrapes the demo."""

import json
import re
import shutil
import subprocess
import urllib.parse

import pytest
import yaml

from tests.support import needs
from tests.support.deploy import DEPLOY, DGPROXY, ROOT, get, load, started
from tests.support.process import free_port, until

[GROUP] = load("prometheus/alerts.yml")["groups"]
RULES = GROUP["rules"]
DASHBOARD = json.loads((DEPLOY / "grafana/dashboards/dgproxy.json").read_text())
TARGETS = [target for panel in DASHBOARD["panels"] for target in panel.get("targets", ())]
VARIABLES = {"$instance": ".*", "$__rate_interval": "1m", "$__range": "30m"}
SELECTOR = re.compile(r"\b((?:dgproxy|process)_\w+)(\{.*?\})?")

# The demo has no TLS, no disabled peer and no protocol error.
CERTIFICATES = "dgproxy_certificate_expiry_timestamp_seconds"
UNSEEN_VALUES = ('state=~"disabled|removed"', ', result=~"3..."')


def test_each_alert_fires_when_it_should_and_only_then():
    tests = "prometheus/alerts.test.yml"
    command = [needs.program("promtool", "prometheus"), "test", "rules", DEPLOY / tests]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    cases = [case for test in load(tests)["tests"] for case in test["alert_rule_test"]]
    tested = {(case["alertname"], bool(case["exp_alerts"])) for case in cases}
    assert tested == {(rule["alert"], fires) for rule in RULES for fires in (True, False)}


def test_the_page_lists_each_alert():
    rows = re.findall(
        r"^\| `(Dgproxy\w+)` \| (\w+) ", (ROOT / "docs/deployment.md").read_text(), re.M
    )
    assert dict(rows) == {rule["alert"]: rule["labels"]["severity"] for rule in RULES}


def test_the_panels_have_their_own_ids_and_places():
    panels = DASHBOARD["panels"]
    assert len({panel["id"] for panel in panels}) == len(panels)
    cells = [
        (x, y)
        for place in (panel["gridPos"] for panel in panels)
        for x in range(place["x"], place["x"] + place["w"])
        for y in range(place["y"], place["y"] + place["h"])
    ]
    assert len(set(cells)) == len(cells) and max(cells)[0] < 24


class Prometheus:
    def __init__(self):
        self.address = f"127.0.0.1:{free_port()}"
        self.moment = {}

    def api(self, path, **arguments):
        status, text = get(self.address, f"/api/v1/{path}?{urllib.parse.urlencode(arguments)}")
        assert status == 200, (arguments, text)
        return json.loads(text)["data"]

    def query(self, expression):
        for name, value in VARIABLES.items():
            expression = expression.replace(name, value)
        return self.api("query", query=expression, **self.moment)["result"]


@pytest.fixture
def prometheus(tmp_path):
    program = needs.program("prometheus", "prometheus")
    metrics, server = f"127.0.0.1:{free_port()}", Prometheus()
    config = load("prometheus/prometheus.yml")
    config["global"] = {"scrape_interval": "500ms", "evaluation_interval": "500ms"}
    [job] = config["scrape_configs"]
    job["static_configs"] = [{"targets": [metrics]}]
    folder = shutil.copytree(DEPLOY / "prometheus", tmp_path / "etc")
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    options = [
        f"--config.file={folder / 'prometheus.yml'}",
        f"--storage.tsdb.path={tmp_path / 'data'}",
        f"--web.listen-address={server.address}",
    ]
    demo = [*DGPROXY, "demo", "--sessions", "200", "--keep-running", "--metrics", metrics]
    with started(demo), started([program, *options]):
        until(lambda: get(server.address, "/-/ready")[0] == 200, "Prometheus to start")
        scraped = "count_over_time((dgproxy_fanout_size_count >= 3)[1m:500ms]) > 3"
        until(lambda: server.query(scraped), "some scrapes after the demo's story")
        # A scrape that times out empties every series, so ask about the moment of a good one.
        [good] = until(lambda: server.query("timestamp(up) and up == 1"), "a good scrape")
        server.moment = {"time": good["value"][1]}
        yield server


def test_every_expression_is_valid_and_names_only_what_exists(prometheus):
    assert prometheus.query('up{job="dgproxy"} == 1')
    assert CERTIFICATES in prometheus.api("metadata")

    variables = [variable["query"] for variable in DASHBOARD["templating"]["list"]]
    for expression in variables + [item["expr"] for item in RULES + TARGETS]:
        for name, matchers in SELECTOR.findall(expression):
            for unseen in UNSEEN_VALUES:
                matchers = matchers.replace(unseen, "")
            assert name == CERTIFICATES or prometheus.query(name + matchers), name + matchers

    for target in TARGETS:
        series = prometheus.query(target["expr"].removesuffix(" > 0"))
        assert series or CERTIFICATES in target["expr"], target["expr"]
        legend = set(re.findall(r"{{(\w+)}}", target.get("legendFormat", "")))
        assert all(legend <= one["metric"].keys() for one in series), target["expr"]

    def evaluated():
        [group] = prometheus.api("rules")["groups"]
        return [rule for rule in group["rules"] if rule["health"] == "ok"]

    assert [rule["name"] for rule in evaluated()] == [rule["alert"] for rule in RULES]
    assert not [rule["name"] for rule in evaluated() if rule["state"] == "firing"]
