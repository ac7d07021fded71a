import pytest

from proxy.policy import facts, subscriber
from proxy.policy.policy import Policy
from proxy.wire import avp, codes
from proxy.wire.message import Message
from tests.support import needs
from tests.support.policy import CONTEXT, IDENTITY, SESSION, ccr, groups_of, parse, short

PLAIN = Policy(IDENTITY)
ALICE = {
    "imsi": "001010123456789",
    "msisdn": "15555550100",
    "user": "alice",
    "apn": "internet",
    "rat": 1004,
    "plmn": "00101",
    "address": "198.51.100.7",
    "prefix": "2001:db8:1:2::/64",
}
BY_CHARGING = """
[[group]]
name = "prepaid"
match.3GPP-Charging-Characteristics = "0400"
[[group]]
name = "other"
match.3GPP-Charging-Characteristics.not = "0400"
[[group]]
name = "unmarked"
match = { 3GPP-Charging-Characteristics.present = false, imsi.prefix = "001" }
[[group]]
name = "internet"
match.apn = "internet"
"""


def charging(text):
    return avp.encode(codes.TGPP | 13, text)


def groups(policy, kept):
    return short(policy.groups(CONTEXT, SESSION, *kept))


def test_the_usual_avps_are_kept_with_no_rule():
    assert subscriber.describe(*PLAIN.facts(ccr(**ALICE))) == ALICE | {"rat": "EUTRAN"}
    assert PLAIN.facts(ccr(charging(b"0400"))) == (b"", b"")


def test_sessions_share_one_object_across_a_reload():
    shared, _ = PLAIN.facts(ccr(**ALICE))
    new = parse('[[group]]\nname = "{apn}"')
    new.inherit(PLAIN)
    assert new.facts(ccr(**ALICE | {"imsi": "002"}))[0] is shared
    assert new.intern(bytes(bytearray(shared))) is shared


@pytest.mark.parametrize("policy", [PLAIN, parse(BY_CHARGING)])
@pytest.mark.parametrize(
    "carried", [{}, {"rat": 1004}, {"msisdn": ALICE["msisdn"]}, dict(reversed(ALICE.items()))]
)
def test_an_update_with_no_news_returns_the_same_objects(policy, carried):
    shared, personal = (bytes(bytearray(run)) for run in policy.facts(ccr(**ALICE)))
    after = policy.update(shared, personal, ccr(kind=2, **carried))
    assert after[0] is shared
    assert after[1] is personal


def test_an_update_replaces_only_what_it_carries():
    kept = PLAIN.update(*PLAIN.facts(ccr(**ALICE)), ccr(kind=2, rat=1006, msisdn="42"))
    assert subscriber.describe(*kept) == ALICE | {"rat": "NR", "msisdn": "42"}
    assert kept[0] is PLAIN.facts(ccr(**ALICE | {"rat": 1006}))[0]


def test_an_update_replaces_every_instance_of_a_repeated_avp():
    policy = parse('[[group]]\nname = "{AN-GW-Address}"')
    one, two = (avp.address(codes.TGPP | 1050, host) for host in ("192.0.2.1", "192.0.2.2"))
    kept = policy.update(*policy.facts(ccr(one, two)), ccr(one, kind=2))
    assert groups(policy, kept) == {"192.0.2.1"}


def test_a_rule_on_an_avp_that_was_never_kept_does_not_match():
    new = parse(BY_CHARGING)
    assert new.new_sessions_only(PLAIN) == ["prepaid", "other", "unmarked"]
    assert new.new_sessions_only(new) == []
    kept = PLAIN.facts(ccr(charging(b"0400"), **ALICE))
    assert groups(new, kept) == {"internet"}
    assert groups(new, new.update(*kept, ccr(kind=2, rat=1006))) == {"internet"}
    assert groups_of(new, ccr(**ALICE)) == {"internet", "other", "unmarked"}


def test_it_matches_once_a_request_carries_the_avp():
    new = parse(BY_CHARGING)
    kept = new.update(*PLAIN.facts(ccr(**ALICE)), ccr(charging(b"0400"), kind=2))
    assert groups(new, kept) == {"internet", "prepaid"}


def test_a_kept_avp_stays_fresh_while_no_rule_reads_it():
    policy = parse(BY_CHARGING)
    kept = PLAIN.update(*policy.facts(ccr(charging(b"0400"))), ccr(charging(b"0800"), kind=2))
    assert groups(policy, kept) == {"other"}


def test_gy_has_the_apn_in_ps_information():
    members = avp.encode(codes.CALLED_STATION_ID, b"ims") + avp.encode(codes.TGPP | 18, b"00101")
    service = avp.encode(codes.TGPP | 873, avp.encode(codes.TGPP | 874, members))
    kept = PLAIN.facts(ccr(service))
    assert subscriber.describe(*kept) == {"apn": "ims", "plmn": "00101"}
    assert kept[1] == b""


def test_what_is_kept_is_bounded():
    kept = PLAIN.facts(ccr(avp.encode(codes.USER_NAME, b"x" * 100) * 1000, apn="a" * 9000, rat=0))
    assert max(map(len, kept)) <= facts.MAX_RUN_SIZE
    assert subscriber.describe(*kept)["rat"] == "WLAN"


@pytest.mark.parametrize(
    ("query", "found"),
    [
        ({}, True),
        ({"imsi": "001010123456789"}, True),
        ({"imsi": "00101012345678"}, False),
        ({"imsi": "15555550100"}, False),
        ({"msisdn": "+15555550100"}, True),
        ({"address": "198.51.100.7"}, True),
        ({"address": "48.48.49.48"}, False),  # the IMSI's first bytes
        ({"address": "2001:db8:1:2::99"}, True),
        ({"address": "2001:db8:1:2::/64"}, True),
        ({"address": "2001:db8:1:3::99"}, False),
        ({"imsi": "001010123456789", "address": "198.51.100.8"}, False),
    ],
)
def test_finder(query, found):
    assert subscriber.finder(**query)(PLAIN.facts(ccr(**ALICE))[1]) is found


@pytest.mark.parametrize("address", ["nowhere", "198.51.100.0/24"])
def test_finder_refuses_what_is_no_address(address):
    with pytest.raises(ValueError, match="is not an IP address"):
        subscriber.finder(address=address)


def test_real_gx_and_gy_requests():
    policy = parse('[[group]]\nname = "{apn}-{3GPP-SGSN-MCC-MNC}"\nmatch.imsi.prefix = "99999"')
    messages = map(Message, needs.capture("magma-gx-gy-1-subscriber.hex"))
    opening = [m for m in messages if m.is_request and m.request_type == 1]
    assert [groups_of(policy, request) for request in opening] == [{"internet-00101"}] * 2
