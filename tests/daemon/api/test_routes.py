"""Each route of a running proxy, beside its command."""

import json
import re
from pathlib import Path
from urllib.parse import quote

import pytest

from proxy.daemon.api.routes import ROUTES
from proxy.daemon.store.archive import Archive
from proxy.wire import codes as c
from tests.core.overrides.test_overrides import M, ambr, features
from tests.support.api import FULL, READ, Api, write_token
from tests.support.lab import Lab, own
from tests.support.process import PEERS, until
from tests.support.rig import PCRF, PGW


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """The tests share it, so each uses APNs of its own."""
    folder = tmp_path_factory.mktemp("api")
    api = Api(folder)
    with Lab(folder, tables=PEERS + api.table) as lab:
        lab.api = api
        accept = lab.pcrf.accept
        lab.pcrf.accept = lambda request: accept(request, ambr(5 * M, 9 * M), features(3))
        lab.pgw.open("internet", 300)
        yield lab
    assert FULL not in lab.log.read_text() and READ not in lab.log.read_text()


@pytest.mark.parametrize(
    ("path", "command"),
    [
        ("peers", "peers"),
        ("groups?local=true", "groups"),
        (f"groups/{quote(own('internet'))}", "groups show internet"),
        ("sessions", "sessions"),
        (f"sessions?group=internet&client={PGW}&limit=2", "sessions --group internet --limit 2"),
    ],
)
def test_views_have_the_commands_json(lab, path, command):
    assert lab.api.get(path, token=READ) == lab.json(*command.split()) != []


def test_status_and_empty_and_long_lists(lab):
    assert lab.api.get("status").keys() == lab.json("status").keys()
    assert lab.api.get("sessions?imsi=001019999999999") == []
    assert lab.api.ask("GET", "sessions").headers["Transfer-Encoding"] == "chunked"


def test_a_termination_goes_on_without_its_caller_and_is_polled(lab):
    refusing = lab.pgw.open("a", 3)[:2]
    lab.pgw.open("b")
    lab.pgw.refuses |= dict.fromkeys(refusing, c.UNABLE_TO_COMPLY)
    plan = lab.api.json("POST", "groups/a/terminate", {"dry_run": True})
    assert plan == lab.json("groups", "terminate", "a", "--dry-run")

    begun = lab.api.ask("POST", "groups/a/terminate", {"other_groups": ["b"], "rate": 1000})
    assert (begun.status, begun.json["sessions"], begun.json["unreached"]) == (202, 4, [])
    done = lab.api.outcome(begun.headers["Location"])
    assert (done["succeeded"], {f["session"] for f in done["failures"]}) == (2, set(refusing))
    assert done == lab.json("operations", "show", str(begun.json["id"]))
    assert lab.api.get("operations") == lab.json("operations")
    assert lab.api.get("failures?limit=2") == lab.json("failures", "--limit", "2") != []
    until(lambda: re.search("api request.*groups terminate.*127.0.0.1.*202", lab.log.read_text()))


@pytest.mark.parametrize(("verb", "application"), [("reauth", c.GY), ("refresh", c.GX)])
def test_an_operation_is_cancelled(lab, verb, application):
    lab.pgw.open(verb, 5, application=application)
    location = lab.api.ask("POST", f"groups/{verb}/{verb}", {"rate": 0.001}).headers["Location"]
    assert lab.api.json("POST", location + "/cancel")["command"] == verb
    assert lab.api.outcome(location)["state"] == "cancelled"
    lab.api.json("POST", location + "/cancel", status=409)


def test_an_override_is_planned_added_and_removed(lab):
    lab.pgw.open("capped", 2)
    rule = {"name": "block", "precedence": 1, "gate": "closed", "flow": [{"direction": "both"}]}
    given = {"group": "capped", "max_down": "1Mbps", "rules": [rule], "duration": "1h"}
    plan = lab.api.json("POST", "overrides", given | {"dry_run": True})
    assert (plan["id"], plan["sessions"], lab.api.get("overrides")) == (None, 2, [])
    added = lab.api.ask("POST", "overrides", given)
    assert (added.status, added.json["max_down"], added.json["rules"]) == (202, M, ["block"])
    assert lab.api.outcome(added.headers["Location"])["succeeded"] == 2
    path = f"overrides/{added.json['id']}"
    lab.api.json("DELETE", path + "?dry_run=true")
    assert lab.api.get("overrides") == lab.json("overrides") != []
    assert lab.api.outcome(lab.api.ask("DELETE", path).headers["Location"])["succeeded"] == 2
    lab.api.json("DELETE", path + "0", status=404)


def test_a_group_is_deleted_and_peers_are_taken_out_and_back(lab):
    lab.pgw.open("a/b c")
    assert lab.api.json("DELETE", "groups/a%2Fb%20c") == {"id": own("a/b c"), "sessions": 1}
    assert lab.api.json("POST", f"peers/{PCRF}/drain")["draining"]
    assert not lab.api.json("POST", f"peers/{PCRF}/enable")["draining"]
    assert lab.api.json("POST", f"peers/{PGW}/disable", {"dry_run": True})["state"] == "open"
    with lab.connect("pgw9.example.net").sock:
        assert lab.api.json("POST", "peers/pgw9.example.net/disable")["state"] == "disabled"


def test_reloads(lab):
    assert lab.api.json("POST", "reload", {"dry_run": True}) == lab.json("reload", "--dry-run")
    assert lab.api.json("POST", "reload") == lab.json("reload")
    assert lab.api.json("POST", "reload", {"now": True}, status=202)["regrouping"]["sessions"]
    until(lambda: lab.api.get("status")["regrouping"] is None)


def test_an_export_can_be_imported(lab, tmp_path):
    lab.settle()
    (tmp_path / "backup").write_bytes(lab.api.ask("GET", "state/export").body)
    archive = Archive(tmp_path / "backup")
    assert (archive.identity, archive.sessions) == (lab.identity, len(lab.pgw.sessions))


def test_a_trace_streams_and_ends_with_its_caller(lab):
    with lab.api.opened("GET", f"trace?peer={PGW}&group=traced&count=2") as trace:
        lab.pgw.open("traced", 2)
        assert [json.loads(line)["peer"] for line in trace] == [PGW, PGW]

    def is_taken():
        with lab.api.opened("GET", "trace?session=none") as trace:
            return trace.status == 200

    for _ in range(9):  # more than may run at once
        until(is_taken)


def test_a_reload_replaces_tokens_or_keeps_them_all(lab):
    path, new = lab.folder / "read.token", "n" * 32
    try:
        write_token(path, "short")
        assert "must hold one token" in lab.api.json("POST", "reload", status=422)["detail"]
        lab.api.get("peers", token=READ)
        write_token(path, new)
        assert lab.api.json("POST", "reload")["changes"] == ["api: new tokens"]
        lab.api.get("peers", token=READ, status=401)
        lab.api.get("peers", token=new)
    finally:
        write_token(path, READ)
        lab.api.json("POST", "reload")


@pytest.mark.parametrize(
    ("request_", "body", "status", "cause"),
    [
        ("GET nothing", None, 404, "no such route"),
        ("PUT groups/internet", None, 405, "GET, DELETE"),
        ("GET groups/intrnet", None, 404, 'did you mean "internet"'),
        ("GET groups/%ff", None, 400, "not UTF-8"),
        ("GET sessions?limit=0", None, 400, "limit: Expected `int` >= 1"),
        ("GET sessions?limit=1&limit=2", None, 400, "given twice"),
        ("GET sessions?imsi=x", None, 400, "imsi: "),
        ("GET sessions?server=nobody", None, 404, "no peer"),
        ("GET failures?result=nonsense", None, 400, "result: "),
        ("GET operations/x", None, 400, "id: "),
        ("GET operations/999", None, 404, "no operation"),
        ("GET trace", None, 400, "give imsi"),
        ("POST groups/internet/terminate?dry_run=true", None, 400, "JSON body"),
        ("POST groups/internet/terminate", {"dryrun": True}, 400, 'did you mean "dry_run"'),
        ("POST groups/internet/terminate", {"dry_run": "no"}, 400, "Expected `bool`"),
        ("POST groups/internet/terminate", {"name": "other"}, 400, "unknown parameter"),
        ("POST groups/internet/terminate", {"rate": 0}, 400, "rate: "),
        ("POST groups/internet/terminate", '{"rate": NaN}', 400, "rate: "),
        ("POST groups/internet/terminate", '{"other_groups": ["\\ud800"]}', 400, "not JSON"),
        ("POST groups/internet/terminate", "[]", 400, "JSON object"),
        pytest.param("POST reload", "[" * 60_000, 400, "not JSON", id="nested"),
        pytest.param("POST reload", " " * 500_000, 413, "at most", id="large"),
        ("POST groups/internet/reauth", None, 409, "refresh the group"),
        ("DELETE groups/internet", {"dry_run": True}, 400, "in the query"),
        ("DELETE groups/internet?dry_run=true", None, 400, "unknown parameter"),
        ("POST overrides", {"max_up": "1MB"}, 400, "group: is missing; max_up: expected a bit"),
        ("POST overrides", {"group": "internet"}, 422, "needs a cap or a rule"),
        ("POST overrides", {"group": "internet", "duration": "400d"}, 400, "duration: an"),
        ("POST overrides", {"group": "internet", "duration": "3600"}, 400, "has no unit"),
        ("POST overrides", {"group": "internet", "install": [" "]}, 400, "install: "),
        ("GET operations/1?instance=other", None, 404, "no other"),
        ("POST overrides", {"group": "internet", "rules": [{"name": None}]}, 422, "name"),
        ("POST reload", {"rate": 5}, 400, "needs now"),
        (f"POST peers/{PGW}/drain", None, 422, "is a client"),
        ("POST state/forget", {"instance": "other"}, 409, "no cluster"),
    ],
)
def test_bad_input_is_a_problem_and_begins_nothing(lab, request_, body, status, cause):
    before = len(lab.call("operations"))
    response = lab.api.ask(*request_.split(), body)
    assert response.headers["Content-Type"] == "application/problem+json"
    assert response.status == response.json["status"] == status
    assert cause in response.json["detail"]
    assert len(lab.call("operations")) == before


def test_each_route_needs_a_token_and_the_read_only_one_only_looks(lab):
    for route in ROUTES:
        request = route.method, re.sub("{.*}", "1", route.path)
        for token in None, FULL[:-1]:
            response = lab.api.ask(*request, token=token)
            assert response.status == 401 and "Bearer" in response.headers["WWW-Authenticate"]
        looks = route.method == "GET" and route.command not in ("state export", "trace")
        assert lab.api.ask(*request, token=READ).status in ((200, 404) if looks else (403,))


def test_the_document_and_the_manual_have_each_route_and_parameter(lab):
    document = lab.api.get("openapi.json")
    described = {}
    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            places = {each["name"]: each["in"] for each in operation["parameters"]}
            assert [n for n in places if places[n] == "path"] == re.findall("{(.*?)}", path)
            names = {name for name in places if places[name] == "query"}
            if body := operation.get("requestBody"):
                names |= body["content"]["application/json"]["schema"]["properties"].keys()
            described[f"{method.upper()} {path.removeprefix('/v1')}"] = names
    for kind, name in re.findall(r'"#/components/(\w+)/(.*?)"', json.dumps(document)):
        assert name in document["components"][kind]
    page = (Path(__file__).parents[3] / "docs/api.md").read_text()
    assert described == {
        route: set(re.findall("`(.*?)`", names))
        for routes, names in re.findall(r"(?m)^\| (`[A-Z]+ /.*?)\|(.*)\|$", page)
        for route in re.findall("`(.*?)`", routes)
    }
