import pytest

from proxy.wire import codes, dictionary
from proxy.wire.dictionary import Definition


@pytest.mark.parametrize(
    ("name", "data", "text"),
    [
        ("RAT-Type", "000003ec", "EUTRAN"),
        ("RAT-Type", "000003ed", "EUTRAN-NB-IoT"),
        ("RAT-Type", "000003ee", "NR"),
        ("RAT-Type", "03ec", "0x03ec"),
        ("IP-CAN-Type", "00000006", "Non-3GPP-EPS"),
        ("CC-Request-Type", "00000001", "INITIAL_REQUEST"),
        ("Termination-Cause", "00000001", "DIAMETER_LOGOUT"),
        ("Pre-emption-Capability", "00000000", "PRE-EMPTION_CAPABILITY_ENABLED"),
        ("3GPP-PDP-Type", "00000003", "IPv4v6"),
        ("Service-Type", "00000002", "Framed"),
        ("Result-Code", "000007d1", "DIAMETER_SUCCESS"),
        ("Group-Response-Action", "00000002", "PER_GROUP"),
        ("Authorization-Lifetime", "ffffffff", "4294967295"),
        ("Exponent", "ffffffff", "-1"),
        ("CC-Total-Octets", "0000000100000000", "4294967296"),
        ("Framed-IP-Address", "c0000201", "192.0.2.1"),
        ("Host-IP-Address", "0001c0000201", "192.0.2.1"),
        ("Framed-IPv6-Prefix", "002020010db8", "2001:db8::/32"),
        ("Framed-IPv6-Prefix", "00ff20010db8", "0x00ff20010db8"),
        ("Event-Timestamp", "83aa7e80", "1970-01-01T00:00:00Z"),
        ("Event-Timestamp", "00000000", "2036-02-07T06:28:16Z"),
        ("Origin-Host", "611b62", "a\\x1bb"),
        ("Class", "6162", "ab"),
        ("Class", "6100", "0x6100"),
    ],
)
def test_values_read_as_the_specifications_spell_them(name, data, text):
    assert dictionary.standard().named(name).text(bytes.fromhex(data)) == text


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("session_group_id", codes.SESSION_GROUP_ID),
        ("FILTER-ID", codes.FILTER_ID),  # 3GPP has one too
        ("3gpp-sgsn-mcc-mnc", codes.TGPP_SGSN_MCC_MNC),
        ("Acct-Multi-Session-Id", 50),
    ],
)
def test_names(name, key):
    assert dictionary.standard().named(name).key == key


def test_an_operators_definition_wins_without_changing_the_standard():
    own = Definition(32473 << 32 | 1, "Class", "Unsigned32")
    assert dictionary.standard().extended([own]).named("class") == own
    assert dictionary.standard().named("class").key == codes.CLASS
