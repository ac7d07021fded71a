"""The manifests for a cluster, as far as can be without Kubernetes."""

import contextlib
import os
import re
import subprocess
from pathlib import Path

import yaml

from proxy.cli.common import load_or_exit
from proxy.config import redis_url
from proxy.daemon.control.client import ControlError, call
from tests.deploy.test_containers import CONFIG_PATH
from tests.deploy.test_containers import CONTAINER as SINGLE
from tests.support import needs
from tests.support.deploy import DEPLOY, DGPROXY, check, get, relocate, started
from tests.support.process import free_port, until

MANIFESTS = {
    (manifest["kind"], manifest["metadata"]["name"]): manifest.get("spec") or manifest["data"]
    for path in sorted(DEPLOY.glob("cluster/*.yaml"))
    for manifest in yaml.safe_load_all(path.read_text())
}
PROXIES, REDIS = MANIFESTS["StatefulSet", "dgproxy"], MANIFESTS["StatefulSet", "dgproxy-redis"]
POD = PROXIES["template"]["spec"]
[INIT], [CONTAINER] = POD["initContainers"], POD["containers"]
[SERVER] = REDIS["template"]["spec"]["containers"]
FILES = MANIFESTS["ConfigMap", "dgproxy"]
PODS = [f"dgproxy-{n}" for n in range(PROXIES["replicas"])]


def test_the_manifests_name_each_other():
    for stateful_set in PROXIES, REDIS:
        labels, pod = (
            stateful_set["template"]["metadata"]["labels"],
            stateful_set["template"]["spec"],
        )
        service = MANIFESTS["Service", stateful_set["serviceName"]]
        assert stateful_set["selector"]["matchLabels"] == service["selector"] == labels
        assert service["clusterIP"] == "None"
        containers = pod["containers"] + pod.get("initContainers", [])
        claims = [claim["metadata"] for claim in stateful_set["volumeClaimTemplates"]]
        mounted = {mount["name"] for container in containers for mount in container["volumeMounts"]}
        assert mounted == {volume["name"] for volume in pod["volumes"] + claims}
    for name in PODS:
        service = MANIFESTS["Service", name]
        assert service["selector"] == {"statefulset.kubernetes.io/pod-name": name}
        assert service["ports"][0]["targetPort"] == CONTAINER["ports"][0]["name"]
    policy = MANIFESTS["NetworkPolicy", "dgproxy-redis"]
    assert policy["podSelector"] == REDIS["selector"]
    assert policy["ingress"][0]["from"] == [{"podSelector": PROXIES["selector"]}]
    assert MANIFESTS["PodDisruptionBudget", "dgproxy"]["selector"] == PROXIES["selector"]
    [secret] = [volume["secret"] for volume in POD["volumes"] if volume["name"] == "redis"]
    assert SERVER["env"][0]["valueFrom"]["secretKeyRef"]["name"] == secret["secretName"]
    assert INIT["image"] == CONTAINER["image"]
    assert CONTAINER | {"volumeMounts": []} == SINGLE | {"volumeMounts": []}


def pod(root, name):
    """Its volumes under `root`, as its init container leaves them. Returns its configuration."""
    mounts = {m["name"]: Path(f"{root}{m['mountPath']}") for m in CONTAINER["volumeMounts"]}
    for folder in mounts.values():
        folder.mkdir(parents=True)
    assert all(mounts[m["name"]] == Path(f"{root}{m['mountPath']}") for m in INIT["volumeMounts"])
    for file, text in FILES.items():
        (mounts["shared"] / file).write_text(text.replace('= "/', f'= "{root}/'))
    (mounts["redis"] / SERVER["env"][0]["valueFrom"]["secretKeyRef"]["key"]).write_text("secret")
    certs = [*DGPROXY, "certs", f"{name}.example.net", "--dir", mounts["tls"]]
    subprocess.run(certs, check=True, capture_output=True)
    command = [word.replace(" /etc/", f" {root}/etc/") for word in INIT["command"]]
    subprocess.run(command, check=True, env=os.environ | {INIT["env"][0]["name"]: name})
    path = Path(f"{root}{CONFIG_PATH}")

    config, _ = load_or_exit(path)
    [address] = redis_url.parse(config.state).hosts
    assert address.port == MANIFESTS["Service", address.host]["ports"][0]["port"]
    assert address.port == SERVER["ports"][0]["containerPort"]
    ports = [port["containerPort"] for port in CONTAINER["ports"]]
    assert ports == [config.listen[0].address.port, config.metrics.port]
    assert (config.usage_log.parent, config.control.parent) == (mounts["usage"], mounts["run"])
    assert config.timeouts.drain < POD["terminationGracePeriodSeconds"]
    return path


def test_the_pods_and_redis_form_a_cluster(tmp_path):
    needs.program("redis-server", "redis-server")
    port = free_port()
    *shell, script = SERVER["command"]
    for old, new in ("port 6379", f"port {port}"), ("0.0.0.0", "127.0.0.1"), ("/data", tmp_path):
        assert old in script
        script = script.replace(old, str(new))
    with contextlib.ExitStack() as running:
        env = os.environ | {SERVER["env"][0]["name"]: "secret"}
        running.enter_context(started([*shell, script], env=env, stdout=subprocess.DEVNULL))
        for name in PODS[:2]:
            path = pod(tmp_path / name, name)
            check(path)
            text, addresses = relocate(path.read_text(), "")
            text = re.sub(r"redis://[^\"]*", f"redis://127.0.0.1:{port}", text)
            path.write_text(re.sub(r"(?m)^connect = .*", "", text))  # it must dial nobody
            running.enter_context(started([*DGPROXY, "run", "--config", path]))
        config, _ = load_or_exit(path)

        def alive():
            with contextlib.suppress(ControlError):
                [status] = call(config.control, "status")
                return [i["identity"] for i in status.get("instances", ()) if i["state"] == "alive"]

        until(lambda: alive() == [f"{name}.example.net" for name in PODS[:2]], "both to be alive")
        metrics = addresses[CONTAINER["ports"][1]["containerPort"]]
        assert get(metrics, CONTAINER["livenessProbe"]["httpGet"]["path"])[0] == 200
