"""Erlang/OTP, with strict dictionaries, accepts every kind of message that the proxy originates.

The client's dictionaries have no group AVPs. The `network` fixture fails a test in which either
peer has rejected a message.
"""

import contextlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest

from proxy.config import pcc_rules
from proxy.wire import codes as c
from tests.interop import erlang
from tests.interop.erlang import Strict
from tests.support.messages import ALL_GROUPS, RELEASE, avp, command_for, rule
from tests.support.process import Proxy, free_port, until
from tests.support.rig import INTERNET, PCRF, PGW

SESSIONS = [f"{PGW};{n}" for n in range(3)]
APN = avp(c.CALLED_STATION_ID, "internet")
CONTEXT = avp(c.SERVICE_CONTEXT_ID, "32251@3gpp.org")
PROXY_INFO = avp(c.PROXY_INFO, [avp(c.PROXY_HOST, "agent.example.net"), avp(c.PROXY_STATE, "1")])
BEARER_CONTROL_MODE = avp(c.TGPP | 1023, 2)


@pytest.fixture(scope="module")
def code(tmp_path_factory):
    return {aware: erlang.build(tmp_path_factory.mktemp("otp"), aware) for aware in (False, True)}


@contextlib.contextmanager
def running(folder, code, more="", client_watchdog_ms=600_000):
    port = free_port()
    tables = f"""
        [[client]]
        identity = "{PGW}"
        [[server]]
        identity = "{PCRF}"
        connect = "127.0.0.1:{port}"
        applications = ["gx", "gy", "nasreq"]
        [timeouts]
        reconnect = "100ms"
        settle = 0
        {more}"""
    with (
        Strict(code[True], PCRF, "listen", port) as pcrf,
        Proxy(folder, tables) as proxy,
        Strict(code[False], PGW, "connect", proxy.port, client_watchdog_ms) as pgw,
    ):
        pgw.wait_open()
        pcrf.wait_open()
        until(lambda: proxy.log.read_text().count("peer open") == 2, "both links")
        yield proxy, pgw, pcrf
        assert pgw.rejected() == pcrf.rejected() == []


@pytest.fixture
def network(tmp_path, code):
    with running(tmp_path, code) as (_, pgw, pcrf):
        yield pgw, pcrf


def request(pgw, application, session, kind, number):
    if application == c.NASREQ:
        return pgw.str(session) if kind == c.TERMINATION_REQUEST else pgw.aar(session, APN)
    context = [CONTEXT] if application == c.GY else []
    return pgw.ccr(session, kind, number, APN, *context, application=application)


def reply(pcrf, asked, result=c.SUCCESS, *avps):
    if asked.command in (c.CREDIT_CONTROL, c.AA):
        avps = (avp(c.AUTH_APPLICATION_ID, asked.application), *avps)
    pcrf.send(
        pcrf.accept(asked, *avps) if result == c.SUCCESS else pcrf.answer(asked, result, *avps)
    )


def populate(pgw, pcrf, application, sessions=SESSIONS):
    for session in sessions:
        pgw.send(request(pgw, application, session, c.INITIAL_REQUEST, 0))
        reply(pcrf, pcrf.one())
        assert pgw.one().result == c.SUCCESS


def obey(pgw, results=(c.SUCCESS,) * 3):
    copies = pgw.many(len(results))
    pgw.send(*map(pgw.answer, copies, results))
    return copies


def test_the_messages_of_the_base_protocol(tmp_path, code):
    with running(tmp_path, code, 'watchdog = "2s"', client_watchdog_ms=200) as (proxy, pgw, pcrf):
        assert pcrf.got(c.CAPABILITIES_EXCHANGE, True) and pgw.got(c.CAPABILITIES_EXCHANGE, False)
        until(lambda: pgw.got(c.DEVICE_WATCHDOG, False), "a DWA")
        until(lambda: pcrf.got(c.DEVICE_WATCHDOG, True), "a DWR")
        with Strict(code[False], "stranger.example.net", "connect", proxy.port) as stranger:
            cea = until(lambda: stranger.got(c.CAPABILITIES_EXCHANGE, False), "a refusal")
            assert cea.result == c.UNKNOWN_PEER and stranger.rejected() == []
        with Strict(code[False], PGW, "connect", proxy.port) as twin:
            cea = until(lambda: twin.got(c.CAPABILITIES_EXCHANGE, False), "a refusal")
            assert cea.result == c.UNABLE_TO_COMPLY and twin.rejected() == []
        pgw.tell("disconnect")
        until(lambda: pgw.got(c.DISCONNECT_PEER, False), "a DPA")
        assert proxy.stop() == 0
        until(lambda: pcrf.got(c.DISCONNECT_PEER, True), "a DPR")


def test_error_answers(network):
    pgw, pcrf = network
    populate(pgw, pcrf, c.GX)
    lost = pgw.ccr("new", c.INITIAL_REQUEST, 0, PROXY_INFO, realm="elsewhere.example.org")
    assert pgw.ask(lost).result == c.REALM_NOT_SERVED
    assert pgw.ask(pgw.aar("new", PROXY_INFO).without(c.ORIGIN_REALM)).result == c.MISSING_AVP
    assert pgw.ask(pgw.rar(SESSIONS[0], host=PCRF)).result == c.AUTHORIZATION_REJECTED
    assert pgw.ask(pgw.ccr("x" * 2000, c.INITIAL_REQUEST, 0)).result == c.INVALID_AVP_VALUE
    assert pcrf.ask(pcrf.rar("new", host="gone.example.net")).result == c.UNABLE_TO_DELIVER


def test_copies_and_group_answers(network):
    pgw, pcrf = network
    populate(pgw, pcrf, c.GX)
    for results, expected in (
        ([c.SUCCESS] * 3, c.SUCCESS),
        ([c.SUCCESS, c.SUCCESS, c.UNABLE_TO_COMPLY], c.LIMITED_SUCCESS),
        ([c.UNABLE_TO_COMPLY] * 2, c.UNABLE_TO_COMPLY),
        ([], c.UNABLE_TO_COMPLY),
    ):
        pcrf.send(pcrf.rar(SESSIONS[0], rule("slow"), PROXY_INFO, *command_for(INTERNET), host=PGW))
        obey(pgw, results)
        assert pcrf.one().result == expected
        if expected == c.LIMITED_SUCCESS:
            reply(pcrf, pcrf.one())  # the update that takes the failed session out of the group


@pytest.mark.parametrize("application", [c.GX, c.GY, c.NASREQ], ids=["gx", "gy", "nasreq"])
def test_an_audit_and_the_termination_that_follows_it(tmp_path, code, application):
    with running(tmp_path, code, 'grace = "200ms"') as (_, pgw, pcrf):
        populate(pgw, pcrf, application, SESSIONS[:1])
        pgw.send(request(pgw, application, SESSIONS[0], c.UPDATE_REQUEST, 1))
        busy = pcrf.answer(pcrf.one(), c.TOO_BUSY)
        pcrf.send(busy.without(c.CC_REQUEST_TYPE, c.CC_REQUEST_NUMBER, c.AUTH_REQUEST_TYPE))
        assert pgw.one().result == c.TOO_BUSY
        [audit] = obey(pgw, [c.UNKNOWN_SESSION_ID])
        assert audit.command == c.RE_AUTH
        assert pcrf.one().number(c.TERMINATION_CAUSE) == c.ADMINISTRATIVE


def test_an_own_update_with_the_policy_push_and_the_release_that_follow_it(network):
    pgw, pcrf = network
    populate(pgw, pcrf, c.GX, SESSIONS[:1])
    for result, avps, expected in (
        (c.SUCCESS, [rule("new"), BEARER_CONTROL_MODE], rule("new")),
        (c.UNKNOWN_SESSION_ID, [], RELEASE),
    ):
        pcrf.send(pcrf.rar(SESSIONS[0], host=PGW))
        obey(pgw, [c.SUCCESS])
        update, _ = sorted(pcrf.many(2), key=lambda message: not message.is_request)
        assert update.number(c.CC_REQUEST_TYPE) == c.UPDATE_REQUEST
        reply(pcrf, update, result, *avps)
        assert expected in obey(pgw, [c.SUCCESS])[0].avps


@pytest.mark.parametrize("features", [0, 1, 3])
def test_an_override_its_removal_and_a_refresh(tmp_path, code, features):
    agreed = [avp(c.VENDOR_ID, c.VENDOR_3GPP), avp(c.FEATURE_LIST_ID, 1, 0)]
    agreed = avp(c.SUPPORTED_FEATURES, [*agreed, avp(c.FEATURE_LIST, features, 0)], 0)
    rate = avp(c.QOS_INFORMATION, [avp(c.APN_AGGREGATE_MAX_BITRATE_DL, 9_000_000, 0)])
    files = "block-video", "slow-lane"
    rules = [t for name in files for t in pcc_rules.tables_of(Path(f"policies/rules/{name}.toml"))]
    with running(tmp_path, code) as (proxy, pgw, pcrf), ThreadPoolExecutor(1) as operator:
        pgw.send(request(pgw, c.GX, SESSIONS[0], c.INITIAL_REQUEST, 0))
        reply(pcrf, pcrf.one(), c.SUCCESS, agreed, rate)
        pgw.one()
        effect = {"max_down": "1Mbps", "install": ["block"], "rules": rules}
        added = operator.submit(proxy.call, "add_override", group="internet", **effect)
        assert obey(pgw, [c.SUCCESS])[0].get(c.CHARGING_RULE_INSTALL)
        operator.submit(proxy.call, "remove_override", id=added.result()[0]["id"])
        assert rate in obey(pgw, [c.SUCCESS])[0].avps
        operator.submit(proxy.call, "command", groups=["internet"], ends=False, refresh=True)
        reply(pcrf, pcrf.one(), c.SUCCESS, rule("new"))
        assert rule("new") in obey(pgw, [c.SUCCESS])[0].avps


@pytest.mark.parametrize(
    ("application", "build", "avps", "sent"),
    [
        pytest.param(c.GX, Strict.rar, [RELEASE], c.RE_AUTH, id="gx-rar"),
        pytest.param(c.GY, Strict.asr, [], c.ABORT_SESSION, id="gy-asr"),
        pytest.param(c.NASREQ, Strict.str, [], c.ABORT_SESSION, id="nasreq-str"),
    ],
)
def test_ending_a_group_with_merged_terminations(network, application, build, avps, sent):
    pgw, pcrf = network
    populate(pgw, pcrf, application)
    group = command_for(INTERNET, action=ALL_GROUPS)
    pcrf.send(build(pcrf, SESSIONS[0], *avps, *group, application=application, host=PGW))
    assert {copy.command for copy in obey(pgw)} == {sent}
    assert pcrf.one().result == c.SUCCESS
    for session in SESSIONS:
        ending = request(pgw, application, session, c.TERMINATION_REQUEST, 1)
        assert pgw.ask(ending).result == c.SUCCESS
    assert pcrf.one().number(c.GROUP_RESPONSE_ACTION) == ALL_GROUPS


def test_merged_reauthorizations(network):
    pgw, pcrf = network
    populate(pgw, pcrf, c.NASREQ)
    group = command_for(INTERNET, action=ALL_GROUPS)
    pcrf.send(pcrf.rar(SESSIONS[0], *group, application=c.NASREQ, host=PGW))
    obey(pgw)
    assert pcrf.one().result == c.SUCCESS
    pgw.send(*[pgw.aar(session, PROXY_INFO) for session in SESSIONS])
    merged = pcrf.one()
    assert merged.number(c.GROUP_RESPONSE_ACTION) == ALL_GROUPS
    reply(pcrf, merged, c.SUCCESS, avp(c.FILTER_ID, "slow"))
    assert {(a.session, a.text(c.FILTER_ID)) for a in pgw.many(3)} == {
        (s, "slow") for s in SESSIONS
    }


def test_the_strict_peer_does_reject_a_wrong_message(network):
    """The proxy passes on what it need not read, so the server can have it deliver these."""
    pgw, pcrf = network
    populate(pgw, pcrf, c.GX, SESSIONS[:1])

    def rar(*avps):
        return pcrf.rar(SESSIONS[0], rule("any"), *avps, host=PGW)

    wrong = [
        (rar().without(c.RE_AUTH_REQUEST_TYPE), c.MISSING_AVP),
        (rar(avp(65000, 1)), 5001),
        (rar(avp(c.AUTH_APPLICATION_ID, c.GX)), c.AVP_OCCURS_TOO_MANY_TIMES),
        (rar(avp(c.SESSION_RELEASE_CAUSE, 99)), c.INVALID_AVP_VALUE),
    ]
    for message, result in wrong:
        assert pcrf.ask(message).result == result
        assert result in pgw.verdicts.pop()[1]
        pcrf.verdicts.pop()  # the client's own answer
    # What the stack does not answer by itself, the verdict still shows.
    pcrf.send(rar(avp(65000, 1, 0), replace(rule("other"), flags=0)))
    assert until(pgw.rejected, "the verdict")[0][1] == [5008, 3009]
    pgw.verdicts.clear()
