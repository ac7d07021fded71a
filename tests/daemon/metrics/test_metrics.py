import ast
import re
import subprocess
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
import trio

from proxy import build
from proxy.config.schema import Client, Server, Tls
from proxy.daemon.metrics import metrics
from proxy.daemon.net import certificates, tls
from proxy.daemon.net.shell import Shell
from proxy.daemon.running import Running
from proxy.daemon.store.base import Store, StoreError
from proxy.daemon.store.usage_log import UsageLog
from proxy.wire import codes as c
from tests.core.relay.test_doic import load
from tests.support import needs
from tests.support.messages import ALL_GROUPS, REALM, RELEASE, avp, command_for, rule, usage
from tests.support.process import PEERS, Proxy
from tests.support.rig import BY_APN, INTERNET, PCRF, PCRF2, PGW, Rig
from tests.support.scrape import Scrape

ROOT = Path(__file__).parents[3]
PAGE = (ROOT / "docs/metrics.md").read_text()
WITH_TLS = PEERS + '[tls]\ncertificate = "own.pem"\nkey = "own.key"\nca = "ca.pem"\n'


class FullDisk(Store):
    load = commit = aclose = None

    def commit_nowait(self, batch):
        raise StoreError("the disk is full")


class Watched(Rig):
    """The core on virtual time, with the routes on top."""

    def __init__(self, **settings):
        super().__init__(**settings)
        contexts = tls.load(self.config.tls) if self.config.tls else None
        self.running = Running(Path("dgproxy.toml"), self.config, self.policy, contexts)
        self.routes = metrics.routes(self.running)
        self.serve()

    def serve(self):
        running = self.running
        running.shell = Shell(self.core, FullDisk(), UsageLog(Path("/")), running.logger, None)
        running.phase = "serving"

    def get(self, path):
        response = trio.run(self.routes[path.encode()])
        return response.status, response.body.decode()

    def scrape(self):
        status, text = self.get("/metrics")
        assert status == 200
        return Scrape(text)


def populated(count, **settings):
    rig = Watched(**settings)
    pgw, pcrf = rig.connect(PGW), rig.connect(PCRF)
    for n in range(count):
        rig.open(pgw, pcrf, f"{PGW};{n}")
    return rig, pgw, pcrf


def nonzero(values):
    return {key: value for key, value in values.items() if value}


def certify(folder, days):
    """Writes the files, and returns their settings and the times that they expire."""
    now = datetime.now(UTC).replace(microsecond=0)
    ends = {"certificate": now + timedelta(days), "ca": now + timedelta(days + 100)}
    ca = certificates.authority(not_after=ends["ca"])
    own = certificates.issue(ca, "proxy.example.net", not_after=ends["certificate"])
    ca.save(folder / "ca.pem", folder / "ca.key", replace=True)
    own.save(folder / "own.pem", folder / "own.key", replace=True)
    settings = Tls(certificate=folder / "own.pem", key=folder / "own.key", ca=folder / "ca.pem")
    return settings, {name: end.timestamp() for name, end in ends.items()}


def lint(text):
    command = [needs.program("promtool", "prometheus"), "check", "metrics"]
    done = subprocess.run(command, input=text, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stdout + done.stderr) == (0, "")


def test_messages_are_counted_by_peer_direction_application_command_and_result():
    rig, pgw, pcrf = populated(3)
    rig.open(pgw, pcrf, f"{PGW};gy", application=c.GY, apn="ims")
    for number, result in (1, 5012), (2, None):
        pgw.send(pgw.ccr(f"{PGW};{number}", c.UPDATE_REQUEST, 1))
        pcrf.answer_all(result)
    got = rig.scrape()
    for peer, side, asked, answered in (
        (PGW, "client", "received", "sent"),
        (PCRF, "server", "sent", "received"),
    ):
        where = {"peer": peer, "side": side, "command": "CCR"}
        assert got.by("application", "requests_total", direction=asked, **where) == {
            "gx": 5,
            "gy": 1,
        }
        results = got.by("result", "answers_total", direction=answered, application="gx", **where)
        assert results == {"2001": 3, "5012": 1, "none": 1}
        assert not got.find("requests_total", direction=answered, **where)
    assert not re.search(f"{PGW};|internet", got.text)


def test_latency_and_pending_requests():
    rig, pgw, pcrf = populated(2)
    pgw.send(pgw.ccr(f"{PGW};new", c.INITIAL_REQUEST, 0, avp(c.CALLED_STATION_ID, "ims")))
    rig.advance(0.2)
    got = rig.scrape()
    assert nonzero(got.by("peer", "peer_pending_requests")) == {PCRF: 1}
    assert (got("sessions"), got("opening_sessions")) == (2, 1)
    pcrf.send(pcrf.accept(pcrf.one()))
    got = rig.scrape()
    buckets = got.by("le", "peer_latency_seconds_bucket", peer=PCRF)
    assert [buckets[le] for le in ("0.0005", "0.1", "0.25", "+Inf")] == [2, 2, 3, 3]
    assert got("peer_latency_seconds_count", peer=PCRF) == 3
    assert got("peer_latency_seconds_sum", peer=PCRF) == pytest.approx(0.2)
    assert (got("sessions"), got("opening_sessions"), got("groups")) == (3, 0, 2)


def test_a_fan_out_shows_while_it_runs_and_when_it_has_ended():
    rig, pgw, pcrf = populated(12, client=(Client(identity=PGW, window=4),))
    command = pcrf.send(pcrf.rar(f"{PGW};0", rule("slow"), *command_for(INTERNET), host=PGW))
    pcrf.send(command.retransmitted())
    rig.advance(0.7)
    got = rig.scrape()
    names = "group_commands_running", "fanout_backlog", "fanout_copies_total"
    assert [got(name) for name in names] == [1, 8, 4]
    first, *others = pgw.take()
    pgw.send(pgw.answer(first, c.UNABLE_TO_COMPLY), *map(pgw.answer, others))
    pgw.answer_all()
    got = rig.scrape()
    assert [got(name) for name in names] == [0, 0, 12]
    assert nonzero(got.by("outcome", "group_commands_total")) == {"partly_failed": 1}
    assert got("fanout_failed_members_total") == got("duplicate_group_commands_total") == 1
    assert got("messages_saved_total") == 2 * 11 - 2
    assert (got("fanout_size_count"), got("fanout_size_sum")) == (1, 12)
    assert got("fanout_duration_seconds_sum") == pytest.approx(0.7)


def test_terminations_are_owed_until_the_server_has_them():
    rig, pgw, pcrf = populated(5)
    pcrf.send(pcrf.rar(f"{PGW};0", RELEASE, *command_for(INTERNET, action=ALL_GROUPS)))
    pgw.answer_all()
    pcrf.one()
    pgw.send(*[pgw.ccr(f"{PGW};{n}", c.TERMINATION_REQUEST, 1) for n in range(5)])
    got = rig.scrape()
    assert (got("sessions"), got("owed_terminations")) == (0, 5)
    pcrf.send(pcrf.accept(pcrf.one()))
    rig.advance(1)
    got = rig.scrape()
    assert (got("owed_terminations"), got("groups"), got("merged_follow_ups_total")) == (0, 0, 5)
    assert nonzero(got.by("kind", "own_requests_total")) == {"group_command": 1}


def test_timeouts_late_answers_and_rejected_usage():
    rig, pgw, pcrf = populated(2)
    pgw.send(pgw.ccr(f"{PGW};0", c.UPDATE_REQUEST, 1))
    rig.advance(5.2)
    pcrf.answer_all()
    pgw.send(pgw.ccr(f"{PGW};1", c.UPDATE_REQUEST, 1, usage(100)))
    pcrf.answer_all(c.UNABLE_TO_COMPLY)
    got = rig.scrape()
    assert got("request_timeouts_total") == got("rejected_usage_reports_total") == 1
    assert nonzero(got.by("reason", "drops_total")) == {"late_answer": 1}


def test_timeouts_and_sessions_by_peer_and_initial_requests_by_outcome():
    rig, pgw, pcrf = populated(2)
    outcomes = "rejected", "timed_out", "undelivered", "refused"
    assert rig.scrape().by("outcome", "initial_requests_total") == {"accepted": 2} | dict.fromkeys(
        outcomes, 0
    )
    other = rig.connect(PCRF2)
    rig.open(pgw, other, f"{PGW};other")
    pgw.send(pgw.ccr(f"{PGW};0", c.TERMINATION_REQUEST, 1))
    pcrf.answer_all()
    pgw.send(pgw.ccr("rejected", c.INITIAL_REQUEST, 0, host=PCRF))
    pcrf.answer_all(c.USER_UNKNOWN)
    pgw.send(pgw.ccr("undelivered", c.INITIAL_REQUEST, 0, realm="nowhere"))
    pgw.send(pgw.ccr("refused", c.INITIAL_REQUEST, 0).without(c.ORIGIN_REALM))
    pgw.send(pgw.ccr("timed_out", c.INITIAL_REQUEST, 0, host=PCRF2))
    rig.advance(5.2)
    got = rig.scrape()
    assert got.by("outcome", "initial_requests_total") == {"accepted": 3} | dict.fromkeys(
        outcomes, 1
    )
    assert got.by("peer", "peer_timeouts_total") == {PGW: 0, PCRF: 0, PCRF2: 1}
    sessions = {PGW: 3, PCRF: 1, PCRF2: 2}  # the one that has timed out may yet be open there
    assert got.by("peer", "peer_sessions") == sessions
    rig.restart()
    rig.serve()
    assert rig.scrape().by("peer", "peer_sessions") == sessions


def test_failovers_and_restarts():
    rig, pgw, pcrf = populated(0)
    pgw.send(pgw.ccr(f"{PGW};0", c.INITIAL_REQUEST, 0))
    rig.connect(PCRF2)
    pcrf.drop()
    got = rig.scrape()
    assert (got("request_failovers_total"), got("peer_restarts_total")) == (1, 0)
    pgw.drop()
    rig.connect(PGW, origin_state=2)
    assert rig.scrape()("peer_restarts_total") == 1


def test_a_peer_has_one_state_at_a_time():
    dialled = Server(identity=PCRF, realm=REALM, connect=("127.0.0.1", 1))  # the rig opens nothing
    rig = Watched(server=(dialled,))

    def state(peer):
        got = rig.scrape()
        return *got.by("state", "peer_state", peer=peer), got("peer_up", peer=peer)

    assert state(PCRF) == ("closed", 0)
    rig.advance(0)
    assert state(PCRF) == ("connecting", 0)
    pgw = rig.connect(PGW)
    assert state(PGW) == ("open", 1)
    pgw.mute = True
    rig.advance(70, step=1)
    assert state(PGW) == ("suspect", 0)
    pgw.drop()
    rig.reload(client=())
    assert state(PGW) == ("removed", 0)
    rig.core.peers.peers[PCRF.encode()].enabled = False
    assert state(PCRF) == ("disabled", 0)


def test_the_numbers_that_a_peer_chooses_make_a_bounded_set_of_series():
    rig, pgw, _ = populated(0)
    pgw.send(*[pgw.request(1000 + n, 5000 + n, "s") for n in range(500)])
    got = rig.scrape()
    for name, direction in ("requests_total", "received"), ("answers_total", "sent"):
        assert len(got.find(name, peer=PGW)) == 128
        assert got("unclassified_messages_total", peer=PGW, direction=direction) == 500 - 128
    assert got("requests_total", application="5000", command="1000") == 1


def test_odd_identities_stay_text_and_stay_apart():
    rig = Watched(client=(Client(identity="*"),), server=())
    for name in b'a"} 1\nup 0', b"a\xff", b"a\\xff", b"a\x1b[2j":
        rig.connect(name)
    got = rig.scrape()
    assert set(got.by("peer", "peer_up")) == {r'a"} 1\nup 0', r"a\xff", r"a\\xff", r"a\x1b[2j"}
    lint(got.text)


def test_a_standby_reports_and_a_new_shell_takes_over():
    rig, _, _ = populated(2)
    assert (rig.scrape()("ready"), rig.get("/readyz")) == (1, (200, "ready\n"))
    rig.running.shell, rig.running.phase = None, "standby"
    got = rig.scrape()
    assert got.by("phase", "phase") == {"starting": 0, "standby": 1, "serving": 0, "stopping": 0}
    assert got("ready") == got("sessions") == got("drops_total", reason="shed") == 0
    assert not got.find("peer_up")
    assert (rig.get("/healthz")[0], rig.get("/readyz")[0]) == (200, 503)
    rig.restart()
    rig.serve()
    got = rig.scrape()
    assert (got("sessions"), got("phase", phase="serving"), got("peer_up", peer=PCRF)) == (2, 1, 0)
    assert rig.get("/readyz") == (503, "no server is connected\n")


def test_a_failing_store_and_usage_log_show():
    rig, _, _ = populated(0)
    committer = rig.running.shell.committer
    names = "ready", "store_failing", "usage_log_failing", "store_unsaved_changes"
    assert list(map(rig.scrape(), names)) == [1, 0, 0, 0]
    rig.core.persistence.entries.update({b"one": None, b"two": None})
    committer.flush()
    assert list(map(rig.scrape(), names)) == [0, 1, 0, 2]
    committer.usage_log.add({})
    committer.usage_log.write(False)
    assert rig.scrape()("usage_log_failing") == 1


def test_reloads_and_suppressed_log_lines_show():
    rig = Watched()
    running = rig.running
    running.reload_succeeded, running.reloaded, running.logger.suppressed = False, 1234.5, 7
    got = rig.scrape()
    assert got("config_last_reload_successful") == 0
    assert got("config_last_reload_success_timestamp_seconds") == 1234.5
    assert got("suppressed_log_lines_total") == 7


def test_expiry_is_that_of_the_certificates_in_force(tmp_path):
    settings, old = certify(tmp_path, 10)
    rig = Watched(tls=settings)
    _, new = certify(tmp_path, 300)
    assert rig.scrape().by("file", "certificate_expiry_timestamp_seconds") == old
    rig.running.contexts = tls.load(settings)
    assert rig.scrape().by("file", "certificate_expiry_timestamp_seconds") == new
    settings.certificate.unlink()
    assert rig.scrape().by("file", "certificate_expiry_timestamp_seconds") == new


async def test_traffic_moves_during_a_scrape_of_many_peers(nursery):
    rig, _, pcrf = populated(0)
    clients = [rig.connect(f"pgw{n}.example.net") for n in range(2, 302)]
    opened = 0

    async def traffic():
        nonlocal opened
        while True:
            rig.open(clients[opened % 300], pcrf, f"session;{opened}")
            rig.connect(f"pgw-new{opened}.example.net")
            opened += 1
            await trio.lowlevel.checkpoint()

    nursery.start_soon(traffic)
    got = Scrape((await rig.routes[b"/metrics"]()).body.decode())
    assert len(got.find("peer_up")) > 300
    assert opened > len(got.samples) / 150


def test_a_fault_in_a_scrape_is_answered_and_logged(capsys):
    rig = Watched()
    rig.running.shell.ticker.lag = None
    assert rig.get("/metrics")[0] == 500
    assert "internal error" in capsys.readouterr().err


def words_passed_to(method):
    """The first arguments of node.METHOD(...) in all the source."""

    def words(value):
        if isinstance(value, ast.IfExp):
            return words(value.body) | words(value.orelse)
        assert isinstance(value, ast.Constant), f"spell out the argument of {ast.unparse(value)}"
        return {value.value}

    found = set()
    for path in (ROOT / "proxy").rglob("*.py"):
        owner = "self" if path.match("peers/node.py") else "node"
        for call in ast.walk(ast.parse(path.read_text())):
            if isinstance(call, ast.Call) and ast.unparse(call.func).endswith(f"{owner}.{method}"):
                found |= words(call.args[0])
    return found


def test_all_that_the_source_counts_is_exported_from_the_start():
    got = Watched().scrape()
    assert got.by("reason", "drops_total") == dict.fromkeys(words_passed_to("drop"), 0)
    assert words_passed_to("count") == {*metrics.COUNTERS, *metrics.OWN_REQUESTS}


def test_the_page_explains_each_drop_reason():
    section = PAGE.partition("## Drop reasons")[2].partition("\n## ")[0]
    assert set(re.findall(r"^\| `(\w+)`", section, re.M)) == set(metrics.DROP_REASONS)


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    """A scrape of `dgproxy run` after one session has opened, and its status."""
    folder = tmp_path_factory.mktemp("metrics")
    certify(folder, 90)
    tables = WITH_TLS.replace("[tls]", "overload_control = true\n[tls]")
    policy = f'{BY_APN}\n[[route]]\nservers = "*"\n[[rewrite]]\ntowards = "server"\nset.Class = "x"'
    with Proxy(folder, tables, policy=policy) as proxy:
        pgw, pcrf = proxy.connect(PGW), proxy.connect(PCRF)
        pgw.send(pgw.ccr(f"{PGW};0", c.INITIAL_REQUEST, 0, avp(c.CALLED_STATION_ID, "internet")))
        pcrf.send(pcrf.accept(pcrf.one(), load(1, PCRF)))
        pgw.one()
        yield Scrape(proxy.get("/metrics")[1]), proxy.status()


def test_a_real_scrape_agrees_with_status(real):
    got, status = real
    assert (got("sessions"), got("groups")) == (status["sessions"], status["groups"]) == (1, 1)
    assert "\ndgproxy_config_last_reload_successful 1.0\n" in got.text
    assert 0 <= time.time() - got("config_last_reload_success_timestamp_seconds") < 600
    assert got("build_info", version=build.VERSION, compiled=str(build.COMPILED).lower()) == 1
    assert got("store_commit_duration_seconds_count") >= 1
    assert got("sessions_limit") == 5_000_000


def test_a_real_reload_shows_only_what_it_applied(tmp_path):
    def seen():
        got = Scrape(proxy.get("/metrics")[1])
        expiry = got.by("file", "certificate_expiry_timestamp_seconds")
        return got("config_last_reload_successful"), expiry

    _, old = certify(tmp_path, 30)
    with Proxy(tmp_path, WITH_TLS) as proxy:
        _, new = certify(tmp_path, 300)
        proxy.write(WITH_TLS, top="misspelt = 1")
        assert proxy.cli("reload").returncode == 1
        assert seen() == (0, old)
        proxy.write(WITH_TLS)
        assert proxy.cli("reload").returncode == 0
        assert seen() == (1, new)


def test_promtool_finds_nothing_to_say(real):
    lint(real[0].text)


def test_the_page_lists_each_metric_with_its_type_and_labels(real):
    rows = re.findall(r"^\| `((?:dgproxy|process)_\w+)` \| (\w+) \|(.*?)\|", PAGE, re.M)
    listed = {name: (kind, set(re.findall(r"`(\w+)`", labels))) for name, kind, labels in rows}
    assert listed == {
        family.name + "_total" * (family.type == "counter"): (
            family.type,
            {label for sample in family.samples for label in sample.labels} - {"le"},
        )
        for family in real[0].families
    }
