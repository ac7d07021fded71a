"""[[rewrite]]: what it changes, in which messages, and what the proxy itself goes by."""

import pytest

from proxy.config.schema import Hide, Server
from proxy.core.groups.operator import regroup_now
from proxy.wire import codes as c
from tests.core.groups.scene import SLOW, Scene
from tests.support.calls import Network, apn, identity
from tests.support.messages import REALM, avp, command_for
from tests.support.rig import BY_APN, INTERNET, PCRF, PCRF2, PGW, PROXY, Rig

RAT, QCI, BEARER = c.TGPP | 1032, c.TGPP | 1028, c.TGPP | 1049
FILTER = avp(c.FILTER_ID, "old")


def rewrite(towards, *lines):
    return f'\n[[rewrite]]\ntowards = "{towards}"\n' + "\n".join(lines) + "\n"


def content(avps):
    return [(each.key, each.data) for each in avps]


@pytest.mark.parametrize(
    ("edit", "before", "after"),
    [
        ('set.RAT-Type = "EUTRAN"', [avp(RAT, 1000), FILTER], [avp(RAT, 1004), FILTER]),
        ('set.RAT-Type = "EUTRAN"', [FILTER], [FILTER, avp(RAT, 1004)]),
        ('remove = ["Filter-Id"]', [FILTER, avp(RAT, 1), FILTER], [avp(RAT, 1)]),
        ('add.Filter-Id = ["a", "b"]', [FILTER], [FILTER, *[avp(c.FILTER_ID, n) for n in "ab"]]),
        ('set.Class = "0x00ff"', [], [avp(c.CLASS, b"\0\xff")]),
        ('set.Framed-IP-Address = "10.0.0.1"', [], [avp(c.FRAMED_IP_ADDRESS, b"\x0a\0\0\1")]),
        (
            'add.Subscription-Id = { Subscription-Id-Type = 0, Subscription-Id-Data = "1555" }',
            [identity("00101")],
            [identity("00101"), identity("1555", 0)],
        ),
        (
            "set.Default-EPS-Bearer-QoS.QoS-Class-Identifier = 8",
            [avp(BEARER, [avp(QCI, 9), FILTER])],
            [avp(BEARER, [avp(QCI, 8), FILTER])],
        ),
        ("set.Default-EPS-Bearer-QoS.QoS-Class-Identifier = 8", [FILTER], [FILTER]),
        (
            'remove = ["Default-EPS-Bearer-QoS.QoS-Class-Identifier"]',
            [avp(BEARER, [avp(QCI, 9), FILTER])],
            [avp(BEARER, [FILTER])],
        ),
        (
            'remove = ["Default-EPS-Bearer-QoS.QoS-Class-Identifier"]',
            [avp(BEARER, b"damaged")],
            [avp(BEARER, b"damaged")],
        ),
    ],
)
def test_an_edit_changes_its_avp_and_nothing_else(edit, before, after):
    net = Network(rewrite("server", edit))
    request = net.pgw.ccr("s", c.INITIAL_REQUEST, 0)
    net.attach("s", *before)
    seen = net.seen.without(c.ROUTE_RECORD, *range(671, 676))
    assert content(seen.avps) == content([*request.avps, *after])
    assert net.rig.policy.rewrites.each[0].hits == (before != after)


@pytest.mark.parametrize(
    ("scope", "expected"),
    [
        (["server"], {"CCR", "RAA"}),
        (["client"], {"CCA", "RAR"}),
        (["server", 'messages = "requests"'], {"CCR"}),
        (["client", 'messages = "answers"'], {"CCA"}),
        (["client", 'commands = ["RAR"]'], {"RAR"}),
        (["server", f'peers = ["{PCRF2}"]'], set()),
        (["client", 'peers = ["pgw*"]', 'match.apn = "ims"'], {"CCA", "RAR"}),
        (["client", 'match.imsi = "001010000000001"'], {"CCA", "RAR"}),
        (["server", 'match.apn = "internet"'], set()),
        (["server", 'match.Filter-Id = "old"'], {"CCR", "RAA"}),
        (["client", "match.Result-Code = 2001"], {"CCA"}),
    ],
)
def test_it_covers_the_messages_that_it_names_and_reads_what_the_session_has_said(scope, expected):
    net = Network(rewrite(*scope, 'add.Class = "mark"'))
    net.attach("s", apn("ims"), identity("001010000000001"), FILTER, at=0)
    pcrf = net.pcrfs[0]
    pcrf.send(pcrf.rar("s"))
    [rar] = net.pgw.answer_all()
    seen = {"CCR": net.seen, "CCA": net.answer, "RAR": rar, "RAA": pcrf.one()}
    assert {name for name in seen if seen[name].all(c.CLASS) == [b"mark"]} == expected


def test_each_copy_of_a_group_command_is_judged_by_its_own_session():
    scene = Scene(0, policy=BY_APN + rewrite("client", 'match.imsi = "00101"', 'set.Class = "x"'))
    scene.open("a", identity("00101"))
    scene.open("b", identity("00102"))
    scene.server.send(scene.server.rar("a", SLOW, *command_for(INTERNET)))
    copies = scene.client.answer_all()
    assert {m.session: m.get(c.CLASS) for m in copies} == {"a": b"x", "b": None}


def test_the_proxys_own_requests_and_answers_are_rewritten():
    both = rewrite("server", 'set.Class = "s"') + rewrite("client", 'remove = ["Error-Message"]')
    scene = Scene(1, policy=BY_APN + both)
    scene.rig.reload('[[group]]\nname = "other"' + both)
    regroup_now(scene.rig.core.tracker, scene.rig.table.sessions[b"s0"])
    scene.rig.advance(1)
    assert scene.server.one().get(c.CLASS) == b"s"
    answer = scene.client.ask(scene.client.ccr("x", 1, 0, realm="nowhere.example.net"))
    assert (answer.result, answer.error) == (c.REALM_NOT_SERVED, None)


def test_groups_go_by_the_request_as_it_came():
    scene = Scene(1, policy=BY_APN + rewrite("server", 'set.Called-Station-Id = "other"'))
    assert scene.rig.groups("s0") == {INTERNET}


def test_a_translated_realm_chooses_the_server_and_stays_out_of_answers():
    old = "old.example.net"
    there = rewrite(
        "server", f'match.Destination-Realm = "{old}"', f'set.Destination-Realm = "{REALM}"'
    )
    rig = Rig(
        there + rewrite("client", f'set.Origin-Realm = "{old}"', 'set.Destination-Realm = "x"')
    )
    pcrf, pgw = rig.connect(PCRF), rig.connect(PGW)
    for kind in c.INITIAL_REQUEST, c.TERMINATION_REQUEST:
        pgw.send(pgw.ccr("s", kind, kind - 1, realm=old))
        assert [m.text(c.DESTINATION_REALM) for m in pcrf.answer_all()] == [REALM]
        answer = pgw.one()
        assert (answer.text(c.ORIGIN_REALM), answer.get(c.DESTINATION_REALM)) == (old, None)


def test_a_request_that_fails_over_is_rewritten_once_and_for_its_new_server():
    second = rewrite("server", f'peers = ["{PCRF2}"]', 'add.Class = "second"')
    servers = Server(identity=PCRF, realm=REALM), Server(identity=PCRF2, realm=REALM, priority=2)
    net = Network(rewrite("server", 'add.Class = "all"') + second, server=servers)
    net.pgw.send(net.pgw.ccr("s", c.INITIAL_REQUEST, 0))
    assert net.pcrfs[0].one().all(c.CLASS) == [b"all"]
    net.pcrfs[0].drop()
    assert net.pcrfs[1].one().all(c.CLASS) == [b"all", b"second"]


def test_the_error_bit_follows_a_result_that_is_set():
    net = Network(rewrite("client", "match.Result-Code = 3004", "set.Result-Code = 5012"))
    net.pgw.send(net.pgw.ccr("s", c.INITIAL_REQUEST, 0))
    net.pcrfs[0].answer_all(c.TOO_BUSY), net.pcrfs[1].answer_all(c.TOO_BUSY)
    answer = net.pgw.one()
    assert answer.result == c.UNABLE_TO_COMPLY and not answer.flags & c.ERROR


def test_a_result_that_is_set_replaces_an_experimental_one():
    net = Network(rewrite("client", "set.Result-Code = 5003"))
    assert net.call("rx").without(c.RESULT_CODE).result is None


def test_hiding_has_the_last_word():
    net = Network(rewrite("client", 'set.Origin-Realm = "x"'), hide=Hide(servers=True))
    net.attach("s")
    assert [a.data for a in net.answer.avps if a.key in (264, 296)] == [
        PROXY.encode(),
        REALM.encode(),
    ]
