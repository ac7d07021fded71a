"""The image, the compose file and the Kubernetes manifests, as far as can be without an engine."""

import json
import os
import re
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest
import yaml

from proxy.cli.common import load_or_exit
from proxy.daemon.net import certificates
from tests.support.deploy import DEPLOY, DGPROXY, ROOT, check, get, load, relocate, started
from tests.support.process import until
from tests.support.scrape import Scrape

DOCKERFILE = (DEPLOY / "Dockerfile").read_text()
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
COMPOSE = load("compose/compose.yaml")["services"]
MANIFESTS = [
    manifest
    for path in sorted(DEPLOY.glob("kubernetes/*.yaml"))
    for manifest in yaml.safe_load_all(path.read_text())
]
[CONFIG_MAP] = [m for m in MANIFESTS if m["kind"] == "ConfigMap"]
[STATEFUL_SET] = [m["spec"] for m in MANIFESTS if m["kind"] == "StatefulSet"]
SERVICES = {m["metadata"]["name"]: m["spec"] for m in MANIFESTS if m["kind"] == "Service"}
POD = STATEFUL_SET["template"]
[CONTAINER] = POD["spec"]["containers"]


def instructions(name):
    return re.findall(rf"^{name} (.*)", DOCKERFILE, re.M)


CONFIG_PATH = Path(dict(line.split("=") for line in instructions("ENV"))["DGPROXY_CONFIG"])


def mounted(service, path):
    """The file of the repository that a compose service sees at this path."""
    for volume in COMPOSE[service]["volumes"]:
        source, target = volume.split(":")[:2]
        if Path(path).is_relative_to(target):
            return (DEPLOY / "compose" / source / Path(path).relative_to(target)).resolve(True)
    raise AssertionError(f"{service} has nothing at {path}")


def ports_of(config):
    return {config.metrics.port, *[listen.address.port for listen in config.listen]}


def test_the_build_gets_what_it_needs_and_no_more():
    lines = [line.split()[:-1] for line in instructions("COPY") if not line.startswith("--from")]
    copied = {source for line in lines for source in line}
    assert copied == set(re.findall("^!(.*)", (ROOT / ".dockerignore").read_text(), re.M))
    assert all((ROOT / source).exists() for source in copied)
    assert copied >= {"pyproject.toml", "setup.py", "proxy", PROJECT["readme"]}
    assert copied >= set(PROJECT.get("license-files", ()))
    assert re.search(r"'\.\[(\w+)\]'", DOCKERFILE)[1] in PROJECT["optional-dependencies"]
    assert json.loads(instructions("ENTRYPOINT")[0]) == list(PROJECT["scripts"])
    build = COMPOSE["proxy"]["build"]
    assert (DEPLOY / "compose" / build["context"]).resolve() == ROOT
    assert ROOT / build["dockerfile"] == DEPLOY / "Dockerfile"


def test_images_have_a_version_and_no_host():
    images = [line.split()[0] for line in instructions("FROM")]
    images += [service["image"] for service in COMPOSE.values() if "image" in service]
    assert all(re.fullmatch(r"(\w+/)?\w+:v?\d[\w.-]*", image) for image in images)
    assert CONTAINER["image"] == f"dgproxy:{PROJECT['version']}"


def test_the_compose_services_find_each_other_and_their_files():
    config, _ = load_or_exit(mounted("proxy", CONFIG_PATH))
    assert ports_of(config) <= set(map(int, instructions("EXPOSE")[0].split()))
    assert f"state:{config.state}" in COMPOSE["proxy"]["volumes"]
    assert f"-m 0700 {config.state}\n" in DOCKERFILE  # a new volume takes this folder's owner
    assert config.control.parent == Path(config.state)
    assert config.timeouts.drain < int(COMPOSE["proxy"]["stop_grace_period"].removesuffix("s"))
    assert config.metrics.host == config.listen[0].address.host == "0.0.0.0"
    assert all(p.startswith("127.0.0.1:") for s in COMPOSE.values() for p in s.get("ports", ()))

    [job] = load(mounted("prometheus", "/etc/prometheus/prometheus.yml"))["scrape_configs"]
    assert job["static_configs"] == [{"targets": [f"proxy:{config.metrics.port}"]}]
    provisioning = mounted("grafana", "/etc/grafana/provisioning")
    [source] = load(provisioning / "datasources/prometheus.yaml")["datasources"]
    assert source["url"] == f"http://prometheus:{COMPOSE['prometheus']['ports'][0].split(':')[2]}"
    [provider] = load(provisioning / "dashboards/dgproxy.yaml")["providers"]
    home = COMPOSE["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    assert mounted("grafana", home).parent == mounted("grafana", provider["options"]["path"])


def test_the_compose_proxy_and_simulators_work_together(tmp_path):
    original = mounted("proxy", CONFIG_PATH)
    check(original)
    settings, _ = load_or_exit(original)
    config = shutil.copytree(original.parent, tmp_path / "etc") / original.name
    text, addresses = relocate(original.read_text(), tmp_path)
    config.write_text(text)
    Path(f"{tmp_path}{settings.state}").mkdir(parents=True)
    env = os.environ | {"DGPROXY_CONFIG": str(config)}
    simulate, port = list(COMPOSE["simulators"]["command"]), settings.listen[0].address.port
    simulate[simulate.index(f"proxy:{port}")] = addresses[port]
    metrics = addresses[settings.metrics.port]

    def has_sessions():
        status, text = get(metrics, "/metrics")
        return status == 200 and Scrape(text)("sessions") >= 100

    run = json.loads(instructions("CMD")[0])
    with started([*DGPROXY, *simulate]), started([*DGPROXY, *run], env=env):
        until(has_sessions, "the simulators' sessions")
        assert Scrape(get(metrics, "/metrics")[1])("groups") == 6  # 3 APNs, 2 RATs, the PCRF's
        for probe in "startupProbe", "livenessProbe", "readinessProbe":
            assert get(metrics, CONTAINER[probe]["httpGet"]["path"])[0] == 200
        _, *health = json.loads(instructions("HEALTHCHECK")[0].partition("CMD ")[2])
        assert subprocess.run([*DGPROXY, *health], env=env).returncode == 0


@pytest.fixture
def pod(tmp_path):
    """The pod's volumes under tmp_path. Returns its configuration file."""
    mounts = {m["name"]: Path(f"{tmp_path}{m['mountPath']}") for m in CONTAINER["volumeMounts"]}
    for folder in mounts.values():
        folder.mkdir(parents=True)
    for name, text in CONFIG_MAP["data"].items():
        (mounts["config"] / name).write_text(text.replace('= "/', f'= "{tmp_path}/'))
    ca = certificates.authority()
    ca.save(mounts["tls"] / "ca.crt", tmp_path / "ca.key")
    own = certificates.issue(ca, "proxy.example.net")
    own.save(mounts["tls"] / "tls.crt", mounts["tls"] / "tls.key")
    [secret] = [volume["secret"] for volume in POD["spec"]["volumes"] if volume["name"] == "tls"]
    (mounts["tls"] / "tls.key").chmod(secret["defaultMode"])
    return Path(f"{tmp_path}{CONFIG_PATH}")


def test_the_config_map_is_valid_and_fits_the_pod(pod, tmp_path):
    check(pod)
    config, _ = load_or_exit(pod)
    ports = {port["name"]: port["containerPort"] for port in CONTAINER["ports"]}
    assert set(ports.values()) == ports_of(config)
    assert config.metrics.host == config.listen[0].address.host == "0.0.0.0"
    probed = {ports[CONTAINER[key]["httpGet"]["port"]] for key in CONTAINER if "Probe" in key}
    assert probed == {
        config.metrics.port,
        int(POD["metadata"]["annotations"]["prometheus.io/port"]),
    }
    assert config.timeouts.drain < POD["spec"]["terminationGracePeriodSeconds"]
    writable = {
        Path(f"{tmp_path}{mount['mountPath']}"): mount["name"]
        for mount in CONTAINER["volumeMounts"]
        if not mount.get("readOnly")
    }
    assert config.control.parent in writable
    [claim] = STATEFUL_SET["volumeClaimTemplates"]
    assert writable[Path(config.state).parent] == claim["metadata"]["name"]


def test_the_manifests_name_each_other():
    labels = POD["metadata"]["labels"]
    assert STATEFUL_SET["selector"]["matchLabels"] == labels
    assert all(service["selector"] == labels for service in SERVICES.values())
    assert SERVICES[STATEFUL_SET["serviceName"]]["clusterIP"] == "None"
    targets = {port["targetPort"] for service in SERVICES.values() for port in service["ports"]}
    assert targets == {port["name"] for port in CONTAINER["ports"]}
    volumes = {volume["name"]: volume for volume in POD["spec"]["volumes"]}
    claims = {claim["metadata"]["name"] for claim in STATEFUL_SET["volumeClaimTemplates"]}
    assert {mount["name"] for mount in CONTAINER["volumeMounts"]} == volumes.keys() | claims
    assert volumes["config"]["configMap"]["name"] == CONFIG_MAP["metadata"]["name"]
    security = POD["spec"]["securityContext"]
    assert instructions("USER") == [f"{security['runAsUser']}:{security['runAsGroup']}"]
    assert security["runAsUser"] > 0
