"""Refused group commands, the audit line, and what the log lets through."""

import json

import pytest

from proxy.config.schema import Client, Server
from proxy.wire import codes as c
from tests.interop.peers import open_sessions, partly_failing_command
from tests.support.messages import REALM, RELEASE, Host, command_for, info, rule
from tests.support.process import PEERS, Proxy, until
from tests.support.rig import BY_APN, INTERNET, PCRF, PCRF2, PGW, PGW2, Rig

OWN = [f"{PGW};{n}" for n in range(3)]
OTHERS = [f"{PGW2};{n}" for n in range(2)]
CARD = f"{PGW};card"


def network(permit, **settings):
    """Two gateways with a server each, and one group over all their sessions."""
    rig = Rig(f'{BY_APN}\n[[permit]]\n{permit}\n[[permit]]\npeers = "{PCRF2}"', **settings)
    pgw, pgw2, pcrf, pcrf2 = map(rig.connect, (PGW, PGW2, PCRF, PCRF2))
    for session in OWN:
        rig.open(pgw, pcrf, session)
    for session in OTHERS:
        rig.open(pgw2, pcrf2, session)
    return rig, pgw, pgw2, pcrf, pcrf2


def assert_refused(rig, sender, command, result, reason):
    answer = sender.ask(command)
    assert answer.result == result and reason in answer.error
    assert not any(wire.inbox for wire in rig.wires.values())
    assert rig.core.operations.outcomes["refused"] == 1
    line = rig.events("group command")[-1]
    assert (line["outcome"], line["result"], line["reason"]) == ("refused", result, answer.error)


@pytest.mark.parametrize(
    ("permit", "reason"),
    [
        (f'peers = "{PGW}"', f"{PCRF} may not send group commands"),
        (f'peers = "{PCRF}"\napplications = "gy"', "may not send group commands in application"),
        (f'peers = "{PCRF}"\ncommands = "ASR"', "may not send a group RAR"),
        (f'peers = "{PCRF}"\nterminate = false', "may not terminate sessions"),
        (f'peers = "{PCRF}"\ngroups = "canary"', f"to group {INTERNET}"),
        (f'peers = "{PCRF}"\nmax_sessions = 2', "covers 3 sessions"),
    ],
    ids=["peer", "application", "command", "termination", "group", "size"],
)
def test_a_forbidden_command_reaches_nobody_and_changes_no_groups(permit, reason):
    rig, _pgw, pgw2, pcrf, pcrf2 = network(permit)
    command = pcrf.rar(OWN[0], RELEASE, *command_for(INTERNET))
    assert_refused(rig, pcrf, command, c.AUTHORIZATION_REJECTED, reason)
    assert rig.sessions() == {*OWN, *OTHERS}
    assert all(rig.groups(session) == {INTERNET} for session in OWN)
    pcrf2.send(pcrf2.rar(OTHERS[0], rule("slow"), *command_for(INTERNET)))
    assert sorted(copy.session for copy in pgw2.answer_all()) == OTHERS


def test_a_command_at_the_size_limit_runs():
    _, pgw, _, pcrf, _ = network(f'peers = "{PCRF}"\nmax_sessions = 3')
    pcrf.send(pcrf.rar(OWN[0], rule("slow"), *command_for(INTERNET)))
    assert len(pgw.answer_all()) == 3 and pcrf.one().result == c.SUCCESS


def test_a_command_too_soon_is_refused_and_a_later_one_runs():
    rig, pgw, _, pcrf, _ = network(f'peers = "{PCRF}"\nmax_commands = 2\nper = "10s"')

    def command():
        return pcrf.rar(OWN[0], rule("slow"), *command_for(INTERNET))

    for _ in range(2):
        sent = pcrf.send(command())
        pgw.answer_all()
        assert pcrf.one().result == pcrf.ask(sent.retransmitted()).result == c.SUCCESS
    assert_refused(rig, pcrf, command(), c.TOO_BUSY, "at most 2 such group commands in 10 s")
    assert all(rig.groups(session) == {INTERNET} for session in OTHERS)
    rig.advance(10.1)
    rig.open(pgw, pcrf, "new")
    pcrf.send(command())
    assert pgw.answer_all() and pcrf.one().result == c.SUCCESS


def test_a_clients_forbidden_command_leaves_the_servers_view_alone():
    rig, pgw, _, pcrf, _ = network(f'peers = "{PCRF}"')
    rig.open(pgw, pcrf, "on-card", info(CARD))
    before = rig.groups("on-card")
    command = pgw.ccr("on-card", c.TERMINATION_REQUEST, 1, *command_for(CARD))
    assert_refused(rig, pgw, command, c.AUTHORIZATION_REJECTED, f"{PGW} may not")
    assert rig.groups("on-card") == before


def test_a_client_cannot_borrow_another_hosts_permit():
    """A peer that is no agent may use any Origin-Host for sessions of its own."""
    _, pgw, _, pcrf, _ = network(f'peers = "{PGW2}"')
    borrowed, card = Host(PGW2), f"{PGW2};card"
    pgw.send(borrowed.ccr("on-card", c.INITIAL_REQUEST, 0, info(card), host=PCRF))
    pcrf.send(*map(pcrf.accept, pcrf.take()))
    pgw.take()
    pgw.send(borrowed.ccr("on-card", c.TERMINATION_REQUEST, 1, *command_for(card)))
    assert pcrf.take() == [] and pgw.one().result == c.AUTHORIZATION_REJECTED


def test_a_server_cannot_borrow_the_permit_of_another_in_its_pool():
    servers = tuple(Server(identity=name, realm=REALM, pool="a") for name in (PCRF, PCRF2))
    rig, pgw, _, pcrf, _ = network(f'peers = "{PCRF}"\nterminate = false', server=servers)
    pcrf.send(Host(PCRF2).rar(OWN[0], RELEASE, *command_for(INTERNET)))
    assert pgw.take() == [] and pcrf.one().result == c.AUTHORIZATION_REJECTED
    assert rig.sessions() == {*OWN, *OTHERS}


def test_behind_an_agent_each_host_has_its_own_permit():
    agent = "dra.example.net"
    settings = {"client": (Client(identity=PGW),), "server": (Server(identity=agent, agent=True),)}
    rig = Rig(f'{BY_APN}\n[[permit]]\npeers = "{PCRF}"', **settings)
    pgw, dra = rig.connect(PGW), rig.connect(agent)
    for host, copies, result in ((PCRF, 1, c.SUCCESS), (PCRF2, 0, c.AUTHORIZATION_REJECTED)):
        pgw.send(pgw.ccr(host, c.INITIAL_REQUEST, 0, info(CARD)))
        dra.send(Host(host).accept(dra.one()))
        pgw.take()
        dra.send(Host(host).rar(host, rule("slow"), *command_for(CARD)))
        assert (len(pgw.answer_all()), dra.one().result) == (copies, result)


@pytest.mark.parametrize("form", ["json", "text"])
def test_each_command_leaves_one_audit_line_and_no_subscriber(tmp_path, form):
    hostile = f"{PCRF};[red]\x1b[2J\n2026-01-01 forged line"
    policy = f'{BY_APN}\n[[permit]]\npeers = "{PCRF}"\ngroups = "internet"'
    with Proxy(
        tmp_path, f'{PEERS}[log]\nformat = "{form}"\nlevel = "error"', policy=policy
    ) as proxy:
        pgw, pcrf = proxy.connect(PGW), proxy.connect(PCRF)
        sessions = open_sessions(pgw, pcrf, 5)
        partly_failing_command(pgw, pcrf, sessions)
        assert pcrf.ask(pcrf.rar(sessions[0], *command_for(hostile))).result == 5003
        until(lambda: proxy.log.read_text().count("group command") >= 2, "the audit lines")
        refused = 'dgproxy_group_commands_total{outcome="refused"}'
        counted = [line for line in proxy.get("/metrics")[1].splitlines() if refused in line]
        assert [float(line.split()[-1]) for line in counted] == [1]
    text = proxy.log.read_text()
    assert len(text.splitlines()) == 2 and "\x1b" not in text
    assert not any(session in text for session in sessions)
    if form == "json":
        first, second = map(json.loads, text.splitlines())
        expected = {
            "sender": PCRF,
            "groups": [INTERNET],
            "sessions": 5,
            "succeeded": 3,
            "failed": 2,
        }
        assert first | expected | {"outcome": "partly_failed", "result": 2002} == first
        assert first["peer"] == PCRF and first["seconds"] >= 0 and second["outcome"] == "refused"
