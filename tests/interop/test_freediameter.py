"""freeDiameter as a relay on either side of the proxy."""

import re
from pathlib import Path

import pytest
from click.testing import CliRunner

from proxy.cli.certs import certs
from tests.interop import peers
from tests.interop.peers import RELAY
from tests.support import needs
from tests.support.freediameter import PACKAGE, PROGRAM
from tests.support.process import Proxy, free_port, until
from tests.support.rig import PCRF, PGW, PROXY

TLS = f'[tls]\ncertificate = "certs/{PROXY}.pem"\nkey = "certs/{PROXY}.key"\nca = "certs/ca.pem"\n'
LOG_MESSAGES = 'LoadExtension = "dbg_msg_dumps.fdx" : "0x0020";'
DOC = Path(__file__).parents[2] / "docs" / "interop.md"


@pytest.fixture(autouse=True)
def installed():
    needs.program(PROGRAM, PACKAGE)


def make_certificates(folder, *names):
    assert CliRunner().invoke(certs, [*names, "--dir", str(folder / "certs")]).exit_code == 0


def watchdog_answers(relay, direction):
    pattern = rf"{direction} '{re.escape(PROXY)}'.*0/280 f:----"
    return len(re.findall(pattern, relay.log.read_text()))


def cross(relayed, proxy, relay):
    pgw, pcrf = peers.ends(relayed, proxy, relay)
    peers.partly_failing_command(pgw, pcrf, peers.open_sessions(pgw, pcrf, 50))
    assert peers.times_opened(relay, PROXY) == 1


@pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])
@pytest.mark.parametrize("relayed", ["client", "server"])
def test_the_proxy_dials_and_its_watchdog_holds(tmp_path, relayed, tls):
    make_certificates(tmp_path, PROXY, RELAY)
    settings = peers.relay_settings("No_SCTP;", LOG_MESSAGES)
    with peers.freediameter(tmp_path, settings, [PGW, PCRF, PROXY]) as relay:
        link = f'connect = "127.0.0.1:{relay.tls_port if tls else relay.port}"\n'
        link += f'tls = {str(tls).lower()}\n[timeouts]\nwatchdog = "1s"\n{TLS}'
        with Proxy(tmp_path, peers.tables(relayed, link)) as proxy:
            until(lambda: watchdog_answers(relay, "SND to") >= 2, "two watchdog exchanges")
            cross(relayed, proxy, relay)


@pytest.mark.parametrize(("relayed", "tls"), [("client", True), ("server", False)])
def test_freediameter_dials_and_its_watchdog_holds(tmp_path, relayed, tls):
    make_certificates(tmp_path, PROXY, RELAY)
    port, flag = free_port(), str(tls).lower()
    link = f'tls = {flag}\n[[listen]]\naddress = "127.0.0.1:{port}"\ntls = {flag}\n{TLS}'
    connect = f'ConnectTo = "127.0.0.1"; Port = {port}; TwTimer = 3; {"" if tls else "No_TLS;"}'
    settings = peers.relay_settings(
        "No_SCTP;", LOG_MESSAGES, f'ConnectPeer = "{PROXY}" {{ {connect} }};'
    )
    with (
        Proxy(tmp_path, peers.tables(relayed, link)) as proxy,
        peers.freediameter(tmp_path, settings, [PGW, PCRF]) as relay,
    ):
        until(lambda: watchdog_answers(relay, "RCV from"), "a watchdog exchange")
        cross(relayed, proxy, relay)
        assert proxy.stop() == 0
        until(lambda: "sent a DPR with cause: REBOOTING" in relay.log.read_text(), "the DPR")


def documented(name, port):
    """The block of docs/interop.md whose first line names this file."""
    block = re.search(rf"```\w*\n# {re.escape(name)}\n(.*?)```", DOC.read_text(), re.S)[1]
    return block.replace("3868", str(port))


def test_the_documented_settings_work(tmp_path):
    """freeDiameter stands where the SMF and the PCRF would, and relays for scripted peers."""
    identity, gateway = "proxy.localdomain", "gateway.localdomain"
    make_certificates(tmp_path, identity, "smf.localdomain", "pcrf.localdomain")
    proxy = Proxy(tmp_path, identity=identity)
    proxy.config.write_text(documented("dgproxy.toml", proxy.port))
    smf, pcrf = documented("smf.conf", proxy.port), documented("pcrf.conf", proxy.port)
    (tmp_path / "pcrf").mkdir()
    (tmp_path / "pcrf" / "certs").symlink_to(tmp_path / "certs")
    with (
        proxy,
        peers.freediameter(tmp_path, smf, [gateway]) as front,
        peers.freediameter(tmp_path / "pcrf", pcrf, ["policy.localdomain"]) as back,
    ):
        until(lambda: front.is_open(identity) and back.is_open(identity), "both links")
        pgw = peers.join(front, gateway, "localdomain")
        pcrf = peers.join(back, "policy.localdomain", "localdomain")
        sessions = peers.open_sessions(pgw, pcrf, 10)
        peers.partly_failing_command(pgw, pcrf, sessions, group=f"{identity};internet")
