"""A condition gives what its author meant, or a warning names the cause."""

from pathlib import Path

import pytest

from proxy.config import policy_file
from proxy.policy import subscriber
from proxy.policy.explain import explain
from proxy.policy.fields import Subject
from proxy.wire import avp, codes
from tests.support.policy import CONTEXT, IDENTITY, SESSION, ccr, groups_of, parse

IMSI = "001010123456789"
FACTS = {
    "imsi": IMSI,
    "msisdn": "15555550100",
    "apn": "internet",
    "plmn": "00101",
    "rat": 1004,
    "address": "198.51.100.7",
    "prefix": "2001:db8:1:2::/64",
}


def equipment(value, kind=0):
    return avp.encode(codes.USER_EQUIPMENT_INFO, avp.unsigned(459, kind) + avp.encode(460, value))


REQUEST = ccr(avp.encode(codes.TGPP | 21, b"\6"), equipment(b"3566000000000101"), **FACTS)


def rule(condition):
    return parse(f'[[group]]\nname = "g"\nmatch.{condition}')


@pytest.mark.parametrize(
    ("condition", "matches"),
    [
        ('imsi = "001 01 0123456789"', True),
        ('imsi = "001-01-0123456789"', True),
        (f'imsi = "imsi-{IMSI}"', True),
        ('imsi = { prefix = "001-01" }', True),
        ('msisdn = "+1 (555) 555-0100"', True),
        ('msisdn = "tel:+15555550100"', True),
        ('plmn = "001-01"', True),
        ('plmn = "001 01"', True),
        ('plmn = { not = "001/01" }', False),
        ('plmn = "001001"', False),
        ('rat = "LTE"', True),
        ("rat = 1006", False),
        ('3GPP-RAT-Type = "6"', True),
        ("3GPP-RAT-Type = 6", True),
        ('3GPP-RAT-Type = "EUTRAN"', True),
        ('3GPP-RAT-Type = "GERAN"', False),
        ('imei = "35660000000001"', True),
        ('imei = "35-660000-000001-7"', True),
        ('imei = "3566000000000199"', True),
        ('imei = { prefix = "35660000" }', True),
        ('imei = "35660000000002"', False),
        ('address = "198.51.100.7"', True),
        ('address = "198.51.100.0/24"', True),
        ('address = "198.51.100.8/29"', False),
        ('address = "2001:db8::/32"', True),
        ('address = "2001:db8:1:2::99"', True),
        ('address = "2001:db8:1:3::99"', False),
        ('Framed-IP-Address = "198.51.100.0/24"', True),
        ('address = { range = ["198.51.99.250", "198.51.100.7"] }', True),
        ('address = { range = ["198.51.100.8", "198.51.101.0"] }', False),
        (f'imsi = {{ range = ["001010000000000", "{IMSI}"] }}', True),
        ("imsi = { range = [1010123456789, 1019999999999] }", True),
        ('imsi = { range = [["001010123456790", "001019999999999"]] }', False),
        ('imsi = { range = ["00101000000000", "00101999999999"] }', False),
        ("rat = { range = [1004, 1099] }", True),
        ("Default-EPS-Bearer-QoS.QoS-Class-Identifier = 9", False),
        ('Charging-Rule-Report.Charging-Rule-Name = "a"', False),
        ('Service-Context-Id = "a,b"', False),
    ],
)
def test_a_spelling_with_one_meaning_is_read(condition, matches):
    policy = rule(condition)
    assert (bool(groups_of(policy, REQUEST)), policy.warnings) == (matches, [])


@pytest.mark.parametrize(
    ("condition", "matches", "warning"),
    [
        ("imsi = 1010123456789", True, f'read as "{IMSI}"'),
        ("imsi = { prefix = 101 }", True, 'read as "00101"'),
        ('imsi = "00101"', False, "use { prefix"),
        (f'imsi = "{IMSI}0"', False, "has 16 digits"),
        (f'imsi = "001010000000001, {IMSI}"', True, "read as 2 values"),
        (f'imsi = "001010000000001 {IMSI}"', True, "read as 2 values"),
        ('imsi = { glob = "001-01*" }', False, "only digits"),
        ('msisdn = "0015555550100"', True, 'read as "15555550100"'),
        ('msisdn = "05555550100"', False, "national number"),
        ('imei = "35660000"', False, "use { prefix"),
        ("plmn = 101", True, 'read as "00101"'),
        ('plmn = "310"', False, "use { prefix"),
        ('plmn = "31041,00101"', True, "read as 2 values"),
        ('3GPP-SGSN-MCC-MNC = { not = "001-01" }', False, 'read as "00101"'),
        ('3GPP-SGSN-MCC-MNC = "home"', False, "only digits"),
        ('apn = "ims,internet"', True, "read as 2 values"),
        ('apn = { not = "ims | internet" }', False, "read as 2 values"),
        ('apn = "internet."', False, "is not a name"),
        ('apn = "internet.mnc410.mcc310.gprs"', True, "does not count"),
        ('apn = { glob = "*.mcc310.gprs" }', False, "does not count"),
        ('apn = { glob = "*.mnc410.mcc310.gprs" }', False, "matches nothing"),
        ('apn = { not = { glob = "*.mnc410.mcc310.gprs" } }', False, "matches nothing"),
        ('Called-Station-Id = "ims,internet"', False, "is one value"),
        ('peer = "192.0.2.1"', False, "is an address"),
        ('peer = "a.pgw.example.net:3868"', False, "is not a name"),
        ('rat = "NR, EUTRAN"', True, "read as 2 values"),
        ("RAT-Type = 6", False, 'did you mean "EUTRAN"'),
        ("IP-CAN-Type = 77", False, "has no value 77"),
        ('Framed-IPv6-Prefix = "2001:db8::/32"', True, "{ cidr ="),
        ('Framed-IP-Address = "2001:db8::1"', False, "use address"),
        (f'Subscription-Id-Data = "{IMSI}"', False, "write Subscription-Id.Subscription-Id-Data"),
        (
            "Default-EPS-Bearer-QoS.Priority-Level = 1",
            False,
            "Allocation-Retention-Priority.Priority",
        ),
        ('User-Equipment-Info.User-Equipment-Info-Value = "3566"', False, "use imei"),
        ('3GPP-MS-TimeZone = "+01:00"', False, '"0x..."'),
    ],
)
def test_a_doubtful_one_loads_with_a_warning(condition, matches, warning):
    policy = rule(condition)
    [given] = policy.warnings
    assert given.startswith("policy:3: ") and warning in given
    assert bool(groups_of(policy, REQUEST)) == matches


def test_a_member_without_its_path_is_warned_of_in_a_name_too():
    [warning] = parse('[[group]]\nname = "{APN-Aggregate-Max-Bitrate-DL}"').warnings
    assert warning.endswith("write QoS-Information.APN-Aggregate-Max-Bitrate-DL")


@pytest.mark.parametrize("path", sorted(Path("policies").glob("*.toml")), ids=str)
def test_the_examples_give_no_warning(path):
    assert policy_file.load(path, IDENTITY).warnings == []


@pytest.mark.parametrize(
    "carried",
    [
        equipment(bytes.fromhex("5366000000001010")),
        avp.encode(653, avp.encode(658, b"356600000000017")),
        avp.encode(codes.TGPP | 20, b"3566000000000101"),
    ],
)
def test_an_imei_is_read_from_each_avp_and_encoding(carried):
    assert groups_of(parse('[[group]]\nname = "{imei}"'), ccr(carried)) == {"35660000000001"}


def test_a_mac_address_is_no_imei():
    assert not groups_of(rule("imei.present = true"), ccr(equipment(bytes(6), kind=1)))


def test_a_declared_avp_keeps_the_name_of_a_later_field():
    declared = '[[avp]]\nname = "Rat"\ncode = 1\nvendor = 32473\ntype = "UTF8String"\n'
    policy = parse(declared + '[[group]]\nname = "{rat}"')
    assert groups_of(policy, ccr(avp.encode(32473 << 32 | 1, b"own"), rat=1004)) == {"own"}


@pytest.mark.parametrize(
    "condition", ['apn = { not = "sos" }', "apn.present = false", 'imsi.not.prefix = "999"']
)
def test_what_is_unknown_of_an_adopted_session_matches_nothing(condition):
    policy = rule(condition)
    assert groups_of(policy, ccr(kind=1)) == {"g"}
    facts = policy.update(*policy.facts(ccr(kind=2)), ccr(kind=2, rat=1004))
    assert not policy.groups(CONTEXT, SESSION, *facts)
    [verdict] = explain(policy, Subject(CONTEXT, SESSION, *facts))
    assert not verdict.groups and "is unknown" in verdict.reasons[0].text


def test_it_matches_once_a_request_has_carried_it():
    policy = rule('apn = { not = "sos" }')
    facts = policy.update(*policy.facts(ccr(kind=2)), ccr(kind=2, apn="internet"))
    assert policy.groups(CONTEXT, SESSION, *facts)


def test_a_long_list_is_cut_in_an_explanation():
    policy = rule(f"apn = {[f'apn{n}' for n in range(1000)]}")
    [verdict] = explain(policy, Subject(CONTEXT, SESSION, *policy.facts(REQUEST)))
    assert verdict.reasons[0].text.endswith('"apn4", and 995 more]')


@pytest.mark.parametrize(
    "sought",
    [
        {"imsi": "1010123456789"},
        {"imsi": " 001-01 0123456789"},
        {"msisdn": "+1 555 555 0100"},
        {"msisdn": "0015555550100"},
    ],
)
def test_a_search_reads_the_same_spellings(sought):
    policy, is_sought = parse(""), subscriber.finder(**sought)
    assert is_sought(policy.facts(REQUEST)[1])
    assert not is_sought(policy.facts(ccr(imsi="001010123456780", msisdn="15555550101"))[1])
