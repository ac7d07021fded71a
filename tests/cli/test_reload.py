import contextlib
import signal
import socket
import ssl
import threading
from datetime import UTC, datetime, timedelta

import pytest

from proxy.config import reader
from proxy.daemon import settings
from proxy.daemon.net import certificates
from proxy.daemon.net.tls import fingerprint
from proxy.wire import codes as c
from tests.support.lab import Lab, own
from tests.support.messages import avp
from tests.support.process import PATIENCE, PEERS, Proxy, Socket, free_port, until
from tests.support.rig import BY_APN, PCRF, PGW, PGW2, PROXY

WEB = '[[group]]\nname = "web"\nmatch = { Called-Station-Id = "internet" }'
TLS = '[tls]\ncertificate = "own.pem"\nkey = "own.key"\nca = "ca.pem"\n'


@pytest.fixture
def lab(tmp_path):
    with Lab(tmp_path) as lab:
        yield lab


def test_live_sessions_regroup_on_their_next_request(lab):
    first, *_ = lab.pgw.open("internet", 3)
    lab.pgw.open("ims", 2)
    digest = lab.status()["policy"]
    lab.write(policy=WEB)
    assert lab.json("reload", "--dry-run")["groups"] == [
        {"id": own("ims"), "join": 0, "leave": 2},
        {"id": own("internet"), "join": 0, "leave": 3},
        {"id": own("web"), "join": 3, "leave": 0},
    ]
    assert f"{own('web')} 3 0" in " ".join(lab.run("reload", "--dry-run").stdout.split())
    assert lab.status()["policy"] == digest

    shown = lab.run("reload").stdout
    assert 'group rule "web": added' in shown and '"{Called-Station-Id}": removed' in shown
    assert lab.sizes() == {own("internet"): 3, own("ims"): 2}
    lab.pgw.ask(lab.pgw.following(first))
    assert lab.pcrf.members(own("web")) == {first}
    assert lab.json("reload")["changes"] == []


def barring(apn):
    return f'[[group]]\nname = "barred"\nmatch.apn = "{apn}"'


@pytest.mark.parametrize("before", [barring("old"), ""], ids=["changed", "added"])
def test_a_command_acts_on_the_policy_in_force(lab, before):
    lab.write(policy=before)
    lab.run("reload")
    old, new = lab.pgw.open("old", 3), lab.pgw.open("new", 2)
    lab.write(policy=barring("new"))
    lab.run("reload")
    assert lab.json("groups", "terminate", "barred", "--dry-run")["sessions"] == 2
    lab.run("groups", "terminate", "barred", "--yes")
    assert {request.session for request in lab.pgw.requests} == set(new)
    assert set(lab.pgw.sessions) == set(old)


def test_a_list_is_read_again_and_a_doubtful_value_is_named(lab):
    rule = '[[group]]\nname = "gold"\nmatch = { imsi.file = "gold.csv", plmn.not = "310" }'
    lab.write(policy=rule)
    for imsi in "001010000000001", "001010000000002":
        (lab.folder / "gold.csv").write_text(imsi)
        result = lab.run("reload")
        assert 'group rule "gold": ' in result.stdout and "has 3 digits" in result.stderr
    assert "has 3 digits" in lab.json("check")["warnings"][-1]
    (lab.folder / "gold.csv").write_text("1.01E+12")
    assert "the old settings stay in force" in lab.run("reload", status=1).stderr
    report = lab.json("check", status=1)
    assert not report["valid"] and "has rounded" in report["problems"][0]


@pytest.mark.parametrize("application", [c.GX, c.GY, c.NASREQ])
def test_now_returns_once_the_server_knows(lab, application):
    members = lab.pgw.open("internet", 600, application=application)
    lab.pgw.open("ims", 5, application=application)
    lab.write(policy=WEB + '\n[[group]]\nname = "ims"\nmatch = { Called-Station-Id = "ims" }')
    work = lab.json("reload", "--now")["regrouping"]
    assert work.items() >= {"state": "done", "sessions": 605, "changed": 600, "told": 600}.items()
    assert lab.pcrf.members(own("web")) == set(members) and not lab.pcrf.members(own("internet"))
    assert lab.sizes() == {own("web"): 600, own("ims"): 5}


def test_now_is_paced_outlives_its_caller_and_gives_way_to_the_next(lab):
    members = lab.pgw.open("internet", 1000)
    lab.write(policy=WEB)
    caller = lab.spawn("reload", "--now", "--rate", "20")
    until(lambda: lab.pcrf.members(own("web")))
    caller.kill()
    caller.wait()
    moved = len(lab.pcrf.members(own("web")))
    until(lambda: len(lab.pcrf.members(own("web"))) > moved + 2)
    assert "of 1,000 sessions examined" in lab.run("status").stdout

    lab.write(policy=BY_APN)
    assert "Regrouped" in lab.run("reload", "--now").stdout
    assert lab.pcrf.members(own("internet")) == set(members)
    assert lab.status()["regrouping"] is None


def test_now_does_not_wait_for_ever_on_a_silent_server(lab):
    members = lab.pgw.open("internet", 3)
    lab.write(PEERS + '[timeouts]\nrequest = "200ms"\nreconnect = "100ms"', policy=WEB)
    lab.pcrf.mute = True
    complaint = lab.run("reload", "--now", status=1).stderr
    assert "new settings are in force" in complaint and "3 sessions" in complaint
    lab.pcrf.mute = False
    until(lambda: lab.pcrf.members(own("web")) == set(members))


def test_a_rule_on_an_avp_that_was_not_kept_is_named(lab):
    lab.pgw.open("internet", 1, avp(c.NAS_IDENTIFIER, "north"))
    lab.write(policy=BY_APN + '\n[[group]]\nname = "nas-{NAS-Identifier}"')
    assert (
        '"nas-{NAS-Identifier}" applies to new sessions only' in lab.run("reload", "--now").stderr
    )
    lab.pgw.open("internet", 1, avp(c.NAS_IDENTIFIER, "north"))
    assert lab.sizes() == {own("internet"): 2, own("nas-north"): 1}


def test_a_failed_reload_keeps_all_the_old_settings(lab):
    def flag():
        return lab.get("/metrics")[1].split("\ndgproxy_config_last_reload_successful ")[1][0]

    lab.write(tables="", policy='[[group]]\nnmae = "web"')
    assert "nmae" in lab.run("reload", "--dry-run", status=1).stderr
    assert flag() == "1"
    complaint = lab.run("reload", status=1).stderr
    assert "policy.toml" in complaint and "nmae" in complaint and "old settings stay" in complaint
    assert flag() == "0" and "Reload failed" in lab.run("status").stdout
    for broken in b"identity = [", b"\xff\0\xfe":
        lab.config.write_bytes(broken)
        assert "dgproxy.toml" in lab.run("reload", status=1).stderr
    lab.config.unlink()
    assert "cannot read" in lab.run("reload", status=1).stderr
    lab.pgw.open("internet")
    assert lab.sizes() == {own("internet"): 1}

    lab.write()
    lab.run("reload")
    assert flag() == "1" and lab.status()["reload_problems"] == []


def test_keys_that_need_a_restart_are_named_and_keep_their_values(lab):
    port, lab.port, lab.identity = lab.port, free_port(), "renamed.example.net"
    lab.write(top='state = "redis://localhost"\ncluster = "proxies"', policy=WEB)
    lab.port = port
    for _ in range(2):
        assert lab.json("reload")["needs_restart"] == ["identity", "state", "cluster", "listen"]
    assert "listen needs a restart" in lab.run("reload").stderr
    assert "identity, state, cluster, listen" in lab.run("status").stdout
    lab.pgw.open("internet")
    assert lab.sizes() == {own("web"): 1}
    lab.connect(PGW2).close()


def test_peers_come_and_go_and_the_others_keep_their_links(lab):
    leaving = lab.connect(PGW2)
    lab.write(
        PEERS.replace("pgw*", "pgw1") + 'weight = 3\n[[client]]\nidentity = "smf.example.net"'
    )
    assert lab.json("reload")["changes"] == [
        "client pgw*.example.net: removed",
        f"client {PGW}: added",
        "client smf.example.net: added",
        f"server {PCRF}: weight: 1 -> 3",
    ]
    with pytest.raises(ConnectionError):
        leaving.one()
    lab.connect("smf.example.net").close()
    lab.pgw.open("internet")
    assert lab.pgw.peer.common_requests == lab.pcrf.peer.common_requests == []


def test_sighup_reloads_and_systemd_hears_of_it(tmp_path, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0dgproxy-test-{free_port()}")
        manager.settimeout(PATIENCE)
        monkeypatch.setenv("NOTIFY_SOCKET", "@" + manager.getsockname()[1:].decode())
        with Lab(tmp_path) as lab:
            for policy in "nonsense", WEB:
                lab.write(PEERS + '[log]\nformat = "json"', policy=policy)
                lab.process.send_signal(signal.SIGHUP)
                for state in b"RELOADING=1", b"READY=1":
                    while state not in manager.recv(4096):
                        pass
            lab.pgw.open("internet")
            assert lab.sizes() == {own("web"): 1}
            log = lab.log.read_text()
            assert "] reload failed" in log and '"event": "reloaded"' in log


def test_100_reloads_under_load_lose_no_message_and_drop_no_link(lab):
    pgw, done, results = lab.pgw, threading.Event(), []
    lasting = pgw.open("internet", 20)

    def load():
        while not done.is_set():
            passing = pgw.open("internet", 10)
            requests = [pgw.following(session) for session in lasting]
            requests += [pgw.following(session, c.TERMINATION_REQUEST) for session in passing]
            results.extend(answer.result for answer in pgw.ask(*requests))
        results.append("finished")

    traffic = threading.Thread(target=load)
    traffic.start()
    try:
        for turn in range(100):
            seen = len(results)
            until(lambda seen=seen: len(results) > seen, "more traffic")
            lab.write(PEERS + f"weight = {turn + 2}", policy=WEB if turn % 2 else BY_APN)
            assert len(lab.json("reload")["changes"]) == (4 if turn else 1)
    finally:
        done.set()
        traffic.join()
    assert results.pop() == "finished" and set(results) == {c.SUCCESS}
    assert len(lab.pcrf.requests) == 20 + len(results) // 30 * 40
    assert "peer closed" not in lab.log.read_text()
    lab.run("reload", "--now")
    lab.settle()
    assert lab.pcrf.sessions == {session: {own("web")} for session in lasting}


def test_certificates_reload_without_dropping_links(tmp_path):
    ca, port = certificates.authority(), free_port()
    ca.save(tmp_path / "ca.pem", tmp_path / "ca.key")
    secure = f'[[listen]]\naddress = "127.0.0.1:{port}"\ntls = true\n{TLS}'

    def renew(identity=PROXY, **dates):
        issued = certificates.issue(ca, identity, **dates)
        issued.save(tmp_path / "own.pem", tmp_path / "own.key", replace=True)
        return issued.certificate.serial_number

    def connect(identity):
        files = tmp_path / f"{identity}.pem", tmp_path / f"{identity}.key"
        certificates.issue(ca, identity).save(*files)
        context = ssl.create_default_context(cafile=tmp_path / "ca.pem")
        context.load_cert_chain(*files)
        plain = socket.create_connection(("127.0.0.1", port))
        sock = held.enter_context(context.wrap_socket(plain, server_hostname=PROXY))
        peer = Socket(identity, sock)
        assert peer.ask(peer.common(c.CAPABILITIES_EXCHANGE, *peer.capabilities())).result == 2001
        return peer, int(peer.sock.getpeercert()["serialNumber"], 16)

    first = renew()
    with Lab(tmp_path, tables=PEERS + secure) as lab, contextlib.ExitStack() as held:
        early, serial = connect(PGW2)
        assert serial == first
        second = renew()
        assert "tls: new certificates" in lab.run("reload").stdout

        renew(not_after=datetime.now(UTC) - timedelta(days=1))
        assert "expired" in lab.run("reload", status=1).stderr
        renew("other.example.net")
        assert "not the identity" in lab.run("reload", status=1).stderr
        lab.write()
        assert "a listener uses it" in lab.run("reload", status=1).stderr

        assert connect("pgw3.example.net")[1] == second
        assert early.ask(early.ccr("s", c.INITIAL_REQUEST, 0)).result == c.SUCCESS
        assert {p["identity"]: p["transport"] for p in lab.json("peers")}[PGW2] == "tls"


def test_a_certificate_that_has_expired_in_service_does_not_block_a_new_policy(tmp_path):
    ca = certificates.authority()
    ca.save(tmp_path / "ca.pem", tmp_path / "ca.key")
    expired = certificates.issue(ca, PROXY, not_after=datetime.now(UTC) - timedelta(days=1))
    expired.save(tmp_path / "own.pem", tmp_path / "own.key")
    files = Proxy(tmp_path, PEERS + TLS)
    config, _ = reader.load(files.config)
    [warning] = settings.read(files.config, config, fingerprint(config.tls)).warnings
    assert "expired" in warning
