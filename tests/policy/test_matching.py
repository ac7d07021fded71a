import functools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from proxy.policy import cache
from proxy.policy.explain import explain
from proxy.policy.fields import Subject
from proxy.policy.matchers import Prefix
from proxy.policy.policy import Policy
from proxy.policy.rules import Rule
from proxy.wire import avp, codes, group_avps
from proxy.wire.message import Message
from tests.support.policy import CONTEXT, IDENTITY, SESSION, ccr, groups_of, parse, short

QOS = avp.encode(codes.QOS_INFORMATION, avp.unsigned(codes.APN_AGGREGATE_MAX_BITRATE_UL, 1000))
GATEWAYS = avp.address(codes.TGPP | 1050, "192.0.2.1") + avp.address(
    codes.TGPP | 1050, "2001:db8::1"
)
REQUEST = ccr(
    QOS,
    GATEWAYS,
    avp.encode(codes.TGPP | 21, b"\6"),
    imsi="001010123456789",
    msisdn="+15555550100",
    apn="Internet.mnc001.mcc001.gprs",
    rat=1004,
    address="198.51.100.7",
    prefix="2001:db8:1:2::/64",
)
MATCHING = [
    "",
    'apn = "internet"',
    'APN = ["ims", "INTERNET"]',
    'apn = { glob = "I*t" }',
    'apn = { prefix = "inter", not = "interior" }',
    'apn = { not = { prefix = "inter", glob = "*x" } }',
    'called-station-id = "Internet.mnc001.mcc001.gprs"',
    'RAT-Type = "EUTRAN"',
    'rat_type = "eutran"',
    "RAT-Type = 1004",
    'RAT-Type = "1004"',
    'RAT-Type = { not = ["NR", "WLAN"] }',
    'imsi = { prefix = ["999", "00101"] }',
    'imsi = { glob = "?0101*89" }',
    "msisdn = 15555550100",
    'msisdn = { prefix = "+1555" }',
    'Framed-IP-Address = "198.51.100.7"',
    'Framed-IP-Address = { cidr = "198.51.100.0/29" }',
    'Framed-IP-Address = { cidr = "0.0.0.0/0" }',
    'Framed-IPv6-Prefix = "2001:db8:1:2::/64"',
    'Framed-IPv6-Prefix = { cidr = "2001:db8::/47" }',
    'AN-GW-Address = "2001:db8::1"',
    'AN-GW-Address = { cidr = "192.0.2.0/24" }',
    "User-Name = { present = false }",
    'User-Name = { not = "alice" }',
    "QoS-Information = { present = true }",
    "QoS-Information.APN-Aggregate-Max-Bitrate-UL = 1000",
    '"QoS-Information.APN-Aggregate-Max-Bitrate-UL" = 1000',
    "Default-EPS-Bearer-QoS.QoS-Class-Identifier.present = false",
    'Subscription-Id = { Subscription-Id-Type = "END_USER_IMSI", '
    'Subscription-Id-Data.prefix = "001" }',
    '3GPP-RAT-Type = "0x06"',
    'Origin-Host = "A.PGW.example.net"',
    'Session-Id = { glob = "*;1;1" }',
    'peer = { glob = "*.PGW.example.net" }, realm = "example.net", application = "gx"',
]
FAILING = [
    'apn = "intern"',
    'apn = "internet", RAT-Type = "NR"',
    'apn = { prefix = "inter", not = "internet" }',
    'Called-Station-Id = "internet"',
    'imsi = { prefix = "1555" }',
    'imsi = { glob = "00101" }',
    'imsi = { prefix = "0010101234567890" }',
    'Framed-IP-Address = { cidr = "198.51.100.8/29" }',
    'Framed-IP-Address = { cidr = "::/0" }',
    'Framed-IPv6-Prefix = { cidr = "2001:db8::/48" }',
    'Framed-IPv6-Prefix = { cidr = "2001:db8:1:2::/80" }',
    'AN-GW-Address = { not = "192.0.2.1" }',
    "User-Name = { present = true }",
    "QoS-Information.APN-Aggregate-Max-Bitrate-DL = 1000",
    "APN-Aggregate-Max-Bitrate-UL = 1000",
    'Subscription-Id = { Subscription-Id-Type = "END_USER_E164", '
    'Subscription-Id-Data.prefix = "001" }',
    '"Subscription-Id.Subscription-Id-Type" = 0, '
    '"Subscription-Id.Subscription-Id-Data" = "001010123456789"',
    'peer = "b.pgw.example.net"',
    'realm = "example.org"',
    "application = 4",
]


def rule(match="", name="g", more=""):
    return f'[[group]]\nname = "{name}"\nmatch = {{ {match} }}\n{more}\n'


@pytest.mark.parametrize("match", MATCHING)
def test_matches(match):
    assert groups_of(parse(rule(match)), REQUEST) == {"g"}


@pytest.mark.parametrize("match", FAILING)
def test_does_not_match(match):
    assert groups_of(parse(rule(match)), REQUEST) == set()


def test_the_empty_policy_assigns_nothing():
    assert groups_of(Policy(IDENTITY), REQUEST) == set()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("rat-{RAT-Type}", {"rat-EUTRAN"}),
        ("{apn}/{application}/{realm}", {"internet/gx/example.net"}),
        ("{AN-GW-Address}", {"192.0.2.1", "2001:db8::1"}),
        ("{QoS-Information.APN-Aggregate-Max-Bitrate-UL}", {"1000"}),
        ("{msisdn}", {"15555550100"}),
        ("user-{User-Name}", set()),
    ],
)
def test_templates(name, expected):
    assert groups_of(parse(rule(name=name)), REQUEST) == expected


def test_a_value_with_no_name_gives_its_number():
    assert groups_of(parse(rule(name="rat-{RAT-Type}")), ccr(rat=77)) == {"rat-77"}


def test_a_peers_text_makes_valid_and_distinct_ids():
    policy = parse(rule(name="{Called-Station-Id}"))
    ids = set()
    for text in (b"\xff\x1b[2J\n", "é".encode() * 400 + b"1", "é".encode() * 400 + b"2"):
        kept = policy.facts(ccr(avp.encode(codes.CALLED_STATION_ID, text)))
        (group,) = policy.groups(CONTEXT, SESSION, *kept)
        assert len(group) <= group_avps.MAX_ID_SIZE
        assert group.decode().isprintable()
        ids.add(group)
    assert len(ids) == 3


def sampled(name, percent):
    policy = parse(rule(name=name, more=f"percent = {percent}"))
    ids = (b"pgw;1700000000;%d" % n for n in range(10_000))
    return {session for session in ids if policy.groups(CONTEXT, session, b"", b"")}


def test_a_percentage_is_about_right_and_only_grows():
    five, fifty = sampled("a", 5), sampled("a", 50)
    assert 430 < len(five) < 570
    assert 4800 < len(fifty) < 5200
    assert five < fifty
    assert not sampled("a", 0)


def test_two_canaries_are_independent():
    assert 2300 < len(sampled("a", 50) & sampled("b", 50)) < 2700


def test_the_sample_is_the_same_in_every_release():
    numbers = sorted(int(session.rpartition(b";")[2]) for session in sampled("canary", 5))
    assert numbers[:5] == [24, 43, 47, 53, 54]


def test_one_outcome_is_one_object():
    policy = parse(rule('apn = "a"', "a") + rule('imsi.prefix = "001"', "b"))
    one, other = (
        policy.groups(CONTEXT, SESSION, *policy.facts(ccr(apn="a", imsi=imsi, rat=rat)))
        for imsi, rat in (("0011", 1), ("0012", 2))
    )
    assert short(one) == {"a", "b"}
    assert one is other


@pytest.mark.parametrize("also", ["", ', apn = "internet"', ", Subscription-Id.present = true"])
def test_of_200_prefix_rules_only_one_is_tried(monkeypatch, also):
    policy = parse("".join(rule(f'imsi.prefix = "{n:05}"{also}', n) for n in range(200)))
    tried = []
    holds = Prefix.holds
    monkeypatch.setattr(Prefix, "holds", lambda *a: tried.append(a) or holds(*a))
    assert groups_of(policy, REQUEST) == {"101"}
    assert len(tried) <= 1


def test_the_caches_are_bounded_in_bytes():
    policy = parse(rule(name="{apn}"))
    for n in range(20_000):
        shared = policy.intern(avp.encode(codes.CALLED_STATION_ID, b"%04000d" % n))
        assert len(policy.groups(CONTEXT, SESSION, shared, b"")) == 1
    assert 0 < sum(map(len, policy.keeper.interned.entries)) <= cache.MAX_BYTES
    assert 0 < sum(len(shared) for _, shared in policy._lookup._plans.entries) <= cache.MAX_BYTES


@functools.cache
def conditions(match):
    return parse(rule(match)).rules[0].conditions


REQUESTS = st.builds(
    ccr,
    st.sampled_from([b"", QOS, GATEWAYS]),
    imsi=st.sampled_from([None, "001010123456789", "155501"]),
    apn=st.sampled_from([None, "internet", "interior", "ims"]),
    rat=st.sampled_from([None, 1004, 1006]),
    address=st.sampled_from([None, "198.51.100.7", "198.51.100.9"]),
)


@given(
    st.lists(
        st.tuples(
            st.lists(st.sampled_from(MATCHING[1:] + FAILING), max_size=3),
            st.sampled_from(["", "{apn}", "{imsi}"]),
            st.sampled_from([100, 50]),
        ),
        max_size=8,
    ),
    st.lists(REQUESTS, min_size=1, max_size=5),
)
def test_the_index_agrees_with_trying_every_rule(rules, requests):
    joined = [
        Rule(
            parse(rule(name=f"{n}{name}")).rules[0].template,
            [condition for match in matches for condition in conditions(match)],
            percent,
        )
        for n, (matches, name, percent) in enumerate(rules)
    ]
    policy = Policy(IDENTITY, joined)
    for request in requests:
        kept = policy.facts(request)
        verdicts = explain(policy, Subject(CONTEXT, SESSION, *kept))
        expected = {group for verdict in verdicts for group in verdict.groups}
        assert policy.groups(CONTEXT, SESSION, *kept) == expected


@pytest.fixture(scope="module")
def every_rule():
    names = ["{Framed-IPv6-Prefix}", "{AN-GW-Address}", "{RAT-Type}", "{imsi}"]
    return parse("".join([*map(rule, MATCHING), *(rule(name=name) for name in names)]))


@given(st.lists(st.tuples(st.integers(20, len(REQUEST.data) - 1), st.integers(0, 255)), max_size=6))
def test_damaged_requests_raise_nothing(every_rule, damage):
    data = bytearray(REQUEST.data)
    for at, byte in damage:
        data[at] = byte
    request = Message(bytes(data))
    for kept in (every_rule.facts(request), every_rule.update(*every_rule.facts(REQUEST), request)):
        assert "g" in short(every_rule.groups(CONTEXT, SESSION, *kept))
        assert all(b"".join(whole for _, whole in avp.split(run)) == run for run in kept)


def test_the_digest_follows_the_meaning():
    one, two = rule('RAT-Type = ["NR", "EUTRAN"]'), rule('apn = "a"', "b")
    digest = parse(one + two).digest
    assert parse("# note\n" + two + rule("rat-type = [1004, 1006]")).digest == digest
    others = [
        one,
        one + rule('apn = "b"', "b"),
        one + rule('apn.prefix = "a"', "b"),
        one + two + "percent = 99",
        one + two + '[[permit]]\npeers = "a"',
        one + two + '[[to_server]]\ngroups = "a"\nas = []',
        one + two + '[[to_client]]\ngroups = "a"\nas = []',
    ]
    assert len({digest, *(parse(text).digest for text in others)}) == len(others) + 1
