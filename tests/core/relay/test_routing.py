"""RFC 6733 §6: where a request goes, what changes on the way, and the proxy's own answers."""

from collections import Counter
from dataclasses import replace

import pytest

from proxy.config.schema import Client, Server
from proxy.wire import codes as c
from tests.support.messages import REALM, Avp, Host, avp, command_for, info, parse
from tests.support.rig import INTERNET, PCRF, PCRF2, PGW, PGW2, PROXY, Rig

STA = 16777250
DRA = "dra.example.net"
PROXY_INFO = [avp(c.PROXY_INFO, [avp(c.PROXY_HOST, n), avp(c.PROXY_STATE, n)]) for n in "ab"]


def connected(**settings):
    rig = Rig(**settings)
    return rig, rig.connect(PGW), rig.connect(PCRF), rig.connect(PCRF2)


def servers(first, second):
    return Server(identity=PCRF, **first), Server(identity=PCRF2, **second)


def spread(pgw, wires, count=40, **where):
    pgw.send(*[pgw.ccr(f"s{n}", 1, 0, **where) for n in range(count)])
    return [len(wire.take()) for wire in wires]


def test_a_request_gains_a_route_record_and_its_answer_comes_back_unchanged():
    rig = Rig()
    pgw, pcrf = rig.connect(PGW), rig.connect(PCRF, applications=[c.GX, STA])
    odd = [Avp(99_999, b"odd", 0x60), info("a;b", 0x77), *PROXY_INFO, avp(c.ROUTE_RECORD, "x")]
    request = pgw.send(pgw.request(9999, STA, "s", *odd))
    seen = pcrf.one()
    assert seen.hop_by_hop != request.hop_by_hop
    assert replace(seen, hop_by_hop=request.hop_by_hop) == replace(
        request, avps=[*request.avps, avp(c.ROUTE_RECORD, PGW)]
    )
    answer = pcrf.send(pcrf.answer(seen, 2001, info("a;b"), avp(c.ROUTE_RECORD, PROXY)))
    assert pgw.one() == replace(answer, hop_by_hop=request.hop_by_hop)
    assert not rig.table.sessions


def test_harmless_bends_of_the_encoding_pass_byte_for_byte_in_copies_too():
    rig, pgw, pcrf, _ = connected()
    rig.open(pgw, pcrf, "s1")
    rig.open(pgw, pcrf, "s2")
    dirty_padding = bytes(Avp(70_000, b"a"))[:-3] + b"xyz"
    vendor_zero = (70_001).to_bytes(4) + b"\xdf\0\0\x10" + bytes(4) + b"data"
    tap = []
    rig.core.tap = lambda link, data, incoming: incoming or tap.append(data)
    pcrf.send(pcrf.rar("s1", dirty_padding, vendor_zero, *command_for(INTERNET)))
    pgw.send(pgw.ccr("s1", 2, 1, dirty_padding, vendor_zero))
    assert [dirty_padding + vendor_zero in data for data in tap] == [True] * 3


def test_a_hundred_messages_in_one_write_or_one_byte_at_a_time_arrive_once_in_order():
    _, pgw, pcrf, _ = connected()
    stream = b"".join(bytes(pgw.ccr(f"s{n}", 1, 0, host=PCRF)) for n in range(103))
    cut = len(stream) * 100 // 103
    pgw.send(stream[:cut])
    for at in range(cut, len(stream)):
        pgw.send(stream[at : at + 1])
    assert [m.session for m in pcrf.take()] == [f"s{n}" for n in range(103)]


def test_two_clients_may_use_the_same_hop_by_hop_id():
    rig, pgw, pcrf, _ = connected()
    other = rig.connect(PGW2)
    for wire in pgw, other:
        wire.send(replace(wire.ccr(wire.identity, 1, 0, host=PCRF), hop_by_hop=7))
    pcrf.send(*[pcrf.answer(request) for request in reversed(pcrf.take())])
    assert [(w.inbox[0].session, w.one().hop_by_hop) for w in (pgw, other)] == [(PGW, 7), (PGW2, 7)]


def test_weights_share_new_sessions():
    _, pgw, *both = connected(server=servers({"weight": 3}, {"weight": 1}))
    assert spread(pgw, both) == [30, 10]


def test_a_later_priority_serves_only_while_the_first_is_down():
    _, pgw, pcrf, backup = connected(server=servers({"priority": 1}, {"priority": 2}))
    pgw.send(pgw.ccr("a", 1, 0))
    pcrf.send(pcrf.answer(pcrf.one()))
    assert backup.take() == []
    pcrf.drop()
    assert spread(pgw, [backup]) == [40]


def test_realm_and_application_choose_the_server():
    server = servers({"applications": (c.GY,)}, {"realm": "a.org", "realms": ("*.b.org", REALM)})
    _, pgw, *both = connected(server=server)
    assert spread(pgw, both, 1, realm="x.B.org") == [0, 1]
    pgw.send(pgw.ccr("gx", 1, 0), pgw.ccr("gy", 1, 0, application=c.GY, realm="a.org"))
    assert [len(wire.take()) for wire in both] == [0, 2]


def test_a_server_gets_only_the_applications_that_it_advertises():
    rig = Rig()
    pgw = rig.connect(PGW)
    both = rig.connect(PCRF, applications=[c.GY]), rig.connect(PCRF2, applications=[c.RELAY])
    assert spread(pgw, both) == [0, 40]


def test_destination_host_comes_before_the_realm():
    _, pgw, *both = connected()
    assert spread(pgw, both, host=PCRF2, realm="elsewhere.org") == [0, 40]


def test_an_unknown_destination_host_falls_back_to_the_realm():
    _, pgw, *both = connected()
    assert spread(pgw, both, host="nobody.example.net") == [20, 20]


@pytest.mark.parametrize("host", [None, "nobody.example.net", PCRF, PROXY])
def test_a_known_session_goes_to_the_server_that_opened_it(host):
    rig, pgw, other, pcrf = connected()
    rig.open(pgw, pcrf, "s")
    pgw.send(*[pgw.ccr("s", 2, n, host=host) for n in (1, 2, 9)])
    seen = pcrf.take()
    assert ([m.number(c.CC_REQUEST_NUMBER) for m in seen], other.take()) == ([1, 2, 9], [])
    assert {m.text(c.DESTINATION_HOST) for m in seen} == {PCRF2 if host in (PCRF, PROXY) else host}


def test_a_session_at_a_server_behind_an_agent_stays_there():
    rig = Rig(server=(Server(identity=DRA, realm=REALM),))
    pgw, dra = rig.connect(PGW), rig.connect(DRA, applications=[c.RELAY])
    pgw.send(pgw.ccr("s", 1, 0))
    dra.send(Host(PCRF2).answer(dra.one()))
    pgw.send(pgw.ccr("s", 2, 1))
    assert dra.one().text(c.DESTINATION_HOST) == PCRF2


def test_gateways_behind_one_agent_are_kept_apart_also_after_a_reconnect():
    rig = Rig(client=(Client(identity=DRA),))
    dra, pcrf = rig.connect(DRA, applications=[c.RELAY]), rig.connect(PCRF)
    for session, gateway in ("a", PGW), ("b", PGW2), ("c", PGW2):
        dra.send(Host(gateway).ccr(session, 1, 0, avp(c.CALLED_STATION_ID, "internet")))
        pcrf.send(pcrf.accept(pcrf.one()))
    dra.drop()
    dra = rig.connect(DRA, applications=[c.RELAY])
    pcrf.send(pcrf.rar("a", *command_for(INTERNET), host=PROXY))
    copies = {m.session: m.text(c.DESTINATION_HOST) for m in dra.answer_all()}
    assert copies == {"a": PGW, "b": PGW2, "c": PGW2}
    pcrf.send(pcrf.rar("b", *command_for(INTERNET), host=PGW2))
    assert Counter(m.session for m in dra.answer_all()) == {"b": 1, "c": 1}


def test_a_servers_request_for_an_unknown_session_goes_only_to_the_host_that_it_names():
    _, pgw, pcrf, _ = connected()
    pcrf.send(pcrf.rar("old", host=PGW))
    assert pgw.one().session == "old"
    assert pcrf.ask(pcrf.rar("old", host=PGW2)).result == c.UNABLE_TO_DELIVER


def test_a_hop_in_the_route_record_is_skipped():
    _, pgw, *both = connected()
    pgw.send(*[pgw.ccr(f"s{n}", 1, 0, avp(c.ROUTE_RECORD, PCRF.upper())) for n in range(4)])
    assert [len(wire.take()) for wire in both] == [0, 4]


@pytest.mark.parametrize(
    ("make", "result", "cause"),
    [
        (lambda h: h.ccr("s", 1, 0, avp(c.ROUTE_RECORD, PROXY.upper())), 3005, "passed this proxy"),
        (lambda h: h.ccr("s", 1, 0, realm="nowhere.org"), 3003, "nowhere.org"),
        (lambda h: h.request(265, STA, "s"), 3007, str(STA)),
        (lambda h: h.request(999, 0, "s"), 3001, "999"),
        (lambda h: replace(h.ccr("s", 1, 0), flags=0xE0), 3008, "E bit"),
        (lambda h: h.ccr("s", 1, 0).without(c.CC_REQUEST_TYPE), 5005, "CC-Request-Type"),
        (lambda h: h.ccr("s", 1, 0).without(c.ORIGIN_HOST), 5005, "Origin-Host"),
    ],
)
def test_the_proxys_own_errors_have_the_right_code_and_name_the_cause(make, result, cause):
    _, pgw, pcrf, _ = connected()
    request = make(pgw)
    request.avps += PROXY_INFO
    answer = pgw.ask(request)
    assert (answer.result, answer.text(c.ORIGIN_HOST)) == (result, PROXY)
    assert cause in answer.error
    assert answer.flags == request.flags & c.PROXIABLE | (c.ERROR if result < 4000 else 0)
    assert (answer.hop_by_hop, answer.end_to_end) == (request.hop_by_hop, request.end_to_end)
    assert answer.avps[0] == avp(c.SESSION_ID, "s") and answer.avps[-2:] == PROXY_INFO
    assert answer.get(c.DESTINATION_REALM) is None
    assert len(parse(answer.get(c.FAILED_AVP) or b"")) == (result == 5005)
    assert pcrf.take() == []


def test_a_server_that_refuses_the_offer_gets_the_request_again_without_it():
    rig, pgw, pcrf, _ = connected()
    request = pgw.send(pgw.ccr("s", 1, 0, avp(c.CALLED_STATION_ID, "internet"), host=PCRF))
    first = pcrf.one()
    pcrf.send(pcrf.answer(first, 5001, avp(c.FAILED_AVP, first.group_avps[:1])))
    second = pcrf.one()
    assert second.group_avps == [] and second.end_to_end != first.end_to_end
    pcrf.send(pcrf.answer(second))
    answer = pgw.one()
    assert (answer.result, answer.end_to_end, rig.sessions()) == (2001, request.end_to_end, {"s"})


def test_a_named_server_that_is_down_gets_3002_and_no_other_server_is_tried():
    _, pgw, pcrf, other = connected()
    pcrf.drop()
    answer = pgw.ask(pgw.ccr("s", 1, 0, host=PCRF))
    assert (answer.result, PCRF in answer.error, other.take()) == (3002, True, [])


def test_a_request_gets_exactly_one_answer_in_bounded_time():
    rig, pgw, pcrf, _ = connected()
    pgw.send(pgw.ccr("s", 1, 0, host=PCRF))
    request = pcrf.one()
    rig.advance(4.8)
    assert pgw.take() == []
    rig.advance(0.3)
    assert "timeouts.request" in pgw.one().error
    pcrf.send(pcrf.answer(request), pcrf.answer(request))
    assert pgw.take() == []
    assert rig.core.node.drops == {"late_answer": 1, "unexpected_answer": 1}
