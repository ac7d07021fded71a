"""What scripts, files and dashboards rely on, as sets of lines. Later code may only add some."""

import contextlib
import json
import subprocess
from pathlib import Path

from proxy.wire import codes as c
from tests.compatibility import state
from tests.compatibility.deployment import TABLES, Deployment
from tests.support import redis
from tests.support.messages import avp, command_for, rule
from tests.support.process import PATIENCE, until
from tests.support.rig import BY_APN, PGW2, PROXY
from tests.support.scrape import Scrape

CLUSTER, OTHER = "proxies.example.net", "other.example.net"
TLS = f'[tls]\ncertificate = "{PROXY}.pem"\nkey = "{PROXY}.key"\nca = "ca.pem"\n'
SUBSCRIBER = (
    state.IMSI,
    avp(c.SUBSCRIPTION_ID, [avp(450, 0), avp(444, "15555550100")]),
    avp(c.FRAMED_IP_ADDRESS, bytes([198, 51, 100, 7])),
    avp(c.RAT_TYPE, 1004),
    avp(c.TGPP_SGSN_MCC_MNC, "00101"),
)
# Each field and each test that a rule can use, all of which hold for that subscriber.
WEB = """
[[group]]
name = "web"
[group.match]
imsi = { prefix = "00101" }
msisdn = "15555550100"
apn = ["internet", "other"]
peer = { glob = "pgw*" }
realm = "example.net"
application = "gx"
Framed-IP-Address = { cidr = "198.51.100.0/24" }
User-Name = { present = false }
RAT-Type = { not = "GERAN" }
"""
_TYPES = {bool: "boolean", int: "number", float: "number", str: "string", list: "list"}


def declared(program):
    status, output, errors = program.python(Path(__file__).with_name("declared.py"))
    assert status == 0, errors
    return set(output.splitlines())


def shape(value, path):
    """Each key of a JSON value, and each type but null."""
    yield path
    if isinstance(value, dict):
        for key, member in value.items():
            yield from shape(member, f"{path}.{key}")
    elif value is not None:
        yield f"{path}: {_TYPES[type(value)]}"
        for member in value if isinstance(value, list) else ():
            yield from shape(member, f"{path}[]")


class Tour:
    """Uses a proxy as an operator does, checks each effect, and notes the shape of all it sees."""

    def __init__(self, site, owner):
        self.site, self.owner = site, owner
        self.seen = set()
        self.pcrf = site.server()
        self.pgw = site.gateway()

    def json(self, command, *arguments, **options):
        value = self.site.json(*command.split(), *arguments, **options)
        self.seen.update(shape(value, f"{command} > "))
        return value

    def members(self, name):
        return self.pcrf.members(f"{self.owner};{name}")

    def views(self):
        self.pgw.open_named(["first", "second"], "internet", *SUBSCRIBER)
        self.pcrf.ask(self.pcrf.rar("first", rule("slow"), *command_for(f"{self.owner};internet")))
        status = self.json("status")
        assert (status["sessions"], status["ready"]) == (2, True)
        assert [row["state"] for row in self.json("peers")] == ["open", "open"]
        assert [row["sessions"] for row in self.json("groups")] == [2]
        assert self.json("groups show", "internet")["agreed"] == 2
        assert [row["id"] for row in self.json("sessions", "--id", "first")] == ["first"]
        assert [row["succeeded"] for row in self.json("operations")] == [2]

    def terminate(self):
        obedient, stubborn = self.pgw.open("iot", 2)
        self.pgw.refuses[stubborn] = c.UNABLE_TO_COMPLY
        assert self.json("groups terminate --dry-run", "iot")["sessions"] == 2
        done = self.json("groups terminate", "iot", "--yes", status=1)
        assert [failure["session"] for failure in done["failures"]] == [stubborn]
        until(lambda: obedient not in self.pcrf.sessions, "the termination")
        self.site.expect_metric("dgproxy_owed_terminations 0")

    def reauthorize_and_delete(self):
        self.pgw.open("ims", application=c.GY)
        self.pgw.open("ims")
        assert self.json("groups reauth", "ims", "--yes")["succeeded"] == 1
        assert self.json("groups delete", "ims", "--yes")["sessions"] == 2
        until(lambda: not self.members("ims"), "the deletion")

    def cancel(self):
        [slow] = self.pgw.open("slow")
        self.pgw.mute = True
        command = self.pcrf.rar(slow, rule("slow"), *command_for(f"{self.owner};slow"))
        self.pcrf.send(command)
        until(lambda: state.received(self.pgw, slow), "the copy")
        [running] = self.json("status")["operations"]
        assert self.json("operations cancel", running["id"])["id"] == running["id"]
        self.pgw.mute = False
        self.pgw.send(self.pgw.answer(state.received(self.pgw, slow)[0]))
        until(lambda: command.hop_by_hop in self.pcrf.answers, "the group answer")

    def reload(self):
        self.site.write(TABLES + TLS, policy=BY_APN + WEB)
        forecast = self.json("reload --dry-run")["groups"]
        assert {"id": f"{self.owner};web", "join": 2, "leave": 0}.items() <= forecast[-1].items()
        assert self.json("reload")["changes"] and not self.members("web")
        assert self.json("reload --now")["regrouping"]["state"] == "done"
        assert self.members("web") == {"first", "second"}

    def policy_test(self):
        apn, sample = avp(c.CALLED_STATION_ID, "internet"), self.site.folder / "sample.hex"
        sample.write_text(bytes(self.pgw.ccr("s", c.INITIAL_REQUEST, 0, apn, *SUBSCRIBER)).hex())
        [result] = self.json("policy test", sample)
        assert f"{self.owner};web" in result["groups"]

    def disable(self):
        other = self.site.gateway(PGW2)
        self.json("peers disable", PGW2)
        until(lambda: other.closed, "the link to close")
        self.json("peers enable", PGW2)

    def trace(self):
        command = "trace", "--json", "--session", "first", "--count", 4, "-c", self.site.config
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with self.site.operator.start("-m", "proxy", *command, **pipes) as tracer:
            try:
                assert tracer.stderr.readline().startswith("Tracing")
                self.pgw.ask(self.pgw.following("first"))
                lines = tracer.communicate(timeout=PATIENCE)[0].splitlines()
            finally:
                tracer.kill()
        assert len(lines) == 4
        for line in lines:
            self.seen.update(shape(json.loads(line), "trace > "))

    def export(self):
        self.site.run("state", "export", self.site.folder / "export")
        copy = Deployment(self.site.operator, self.site.folder / "copy")
        said = copy.run("state", "import", self.site.folder / "export")
        assert f"imported {len(self.pcrf.sessions)} sessions" in said

    def routes(self):
        for path in "/healthz", "/readyz", "/metrics":
            status, text = self.site.get(path)
            self.seen.add(f"GET {path}: {status}")
        for family in Scrape(text).families:
            self.seen.add(f"metric {family.name}: {family.type}")
            for sample in family.samples:
                self.seen.add(f"metric {sample.name}")
                self.seen.update(f"metric {sample.name}{{{label}}}" for label in sample.labels)


def alone(program, operator, folder):
    site = Deployment(program, folder, TABLES + TLS, operator)
    operator.run("certs", PROXY, "--dir", folder)
    with site:
        tour = Tour(site, PROXY)
        tour.views()
        tour.trace()
        tour.reload()
        tour.policy_test()
        tour.terminate()
        tour.reauthorize_and_delete()
        tour.export()
        tour.cancel()
        tour.disable()
        tour.routes()
    return tour.seen


def in_a_cluster(program, operator, folder):
    """Beside an instance that has stopped, and has left a session."""
    with contextlib.ExitStack() as held:
        server = held.enter_context(redis.Server(folder / "redis"))
        top = f'state = "{server.url}"\ncluster = "{CLUSTER}"'
        for identity in OTHER, PROXY:
            server.vacate(identity)
        with Deployment(program, folder / "other", top=top, identity=OTHER) as other:
            other.server()
            other.gateway(PGW2).open("left")
            assert other.stop() == 0
        site = held.enter_context(Deployment(program, folder / "proxy", operator=operator, top=top))
        tour = Tour(site, CLUSTER)
        assert {row["state"] for row in tour.json("status")["instances"]} == {"alive", "stopped"}
        assert tour.json("state forget", OTHER)["sessions"] == 1
        site.expect_metric('dgproxy_cluster_instances{state="stopped"} 0')
        tour.views()
        tour.terminate()
    return tour.seen


TOURS = {"alone": alone, "cluster": in_a_cluster}
