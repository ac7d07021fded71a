import pytest

from proxy.config.errors import ConfigError
from tests.support.policy import parse

GROUP = '[[group]]\nname = "g"\n'
ROUTE = '[[route]]\nname = "r"\nservers = "a"\n'
REWRITE = '[[rewrite]]\ntowards = "server"\n'
AVP = '[[avp]]\nname = "Tier"\ncode = 1\nvendor = 32473\ntype = "Enumerated"\n'


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (GROUP + "matches = {}", 3, 'did you mean "match"?'),
        (GROUP + 'match = "internet"', 3, "expected a table"),
        (GROUP + "percent = 101", 3, "at most 100"),
        (GROUP + 'match.imis = "1"', 3, 'did you mean "imsi"?'),
        (GROUP + "match.Qqqq = 1", 3, "declare it in an [[avp]] table"),
        (GROUP + GROUP + '[group.match]\napn = "a"\nRAT-Type = "EUTRA"', 7, '"EUTRAN"?'),
        (GROUP + "match.RAT-Type = 4294967296", 3, "does not fit"),
        (GROUP + 'match.RAT-Type.prefix = "E"', 3, "needs text"),
        (GROUP + 'match.RAT-Type.Class = "x"', 3, "unknown test"),
        (GROUP + 'match.apn.prefx = "a"', 3, 'did you mean "prefix"?'),
        (GROUP + 'match.apn.equals = "a"', 3, "write the value"),
        (GROUP + 'match.apn.cidr = "10.0.0.0/8"', 3, "needs an address"),
        (GROUP + 'match.apn = "iot*"', 3, '{ glob = "iot*" }'),
        (GROUP + "match.apn = []", 3, "the list is empty"),
        (GROUP + "match.apn = {}", 3, "the table is empty"),
        (GROUP + "match.apn = true", 3, "expected text"),
        (GROUP + 'match.imsi = "0010l"', 3, "only digits"),
        (GROUP + 'match.imsi = "1.01012E+12"', 3, "a spreadsheet has rounded"),
        (GROUP + 'match.plmn = "home"', 3, "only digits"),
        (GROUP + 'match.imsi.range = "001010000000001"', 3, "expected [first, last]"),
        (GROUP + 'match.imsi.range = ["00101", "00102"]', 3, "has 5 digits"),
        (GROUP + 'match.msisdn.range = ["15550100", "155501000"]', 3, "is not as long as"),
        (GROUP + 'match.address.range = ["10.0.0.9", "10.0.0.1"]', 3, "comes after"),
        (GROUP + 'match.apn.range = ["a", "b"]', 3, "needs a number"),
        (GROUP + 'match.apn.file = "apns.csv"', 3, "needs an IMSI"),
        (GROUP + 'match.imsi.file = "no/such.csv"', 3, "No such file"),
        (GROUP + "match.imsi.column = 2", 3, "no effect without file"),
        (GROUP + 'match.imsi = { file = "a.csv", column = 0 }', 3, "a position from 1"),
        (GROUP + "match.imsi.prefix = 00101", 3, 'in "quotes"'),
        (GROUP + 'match.address = "10.0.0.1/8"', 3, "has host bits set"),
        (GROUP + 'match.Framed-IPv6-Prefix.cidr = "10.0.0.0/8"', 3, "holds an IPv6 prefix"),
        (GROUP + "match.Class = 6", 3, 'bytes as "0x06"'),
        (GROUP + 'match.Class = "0x1"', 3, "not whole bytes"),
        (GROUP + 'match.Subscription-Id = "1"', 3, "name a member"),
        (GROUP + 'match = { apn = "a", "apn.not" = "b" }', 3, "given twice"),
        (GROUP + "match." + "Failed-AVP." * 17 + "present = true", 3, "at most 16 deep"),
        ('[[group]]\nname = "{RAT-Typ}"', 2, 'did you mean "RAT-Type"?'),
        ('[[group]]\nname = "{apn"', 2, "has no partner"),
        ('[[group]]\nname = "{Subscription-Id}"', 2, "is Grouped"),
        ('[[group]]\nname = "{apn.__class__}"', 2, "unknown AVP"),
        (f'[[group]]\nname = "{"x" * 500}"', 2, "passes 512 bytes"),
        (AVP + AVP.replace("Tier", "Other"), 8, "already declared"),
        (AVP.replace("Tier", "IMSI"), 2, "already in use"),
        (AVP.replace("Enumerated", "Enum"), 5, "unknown value"),
        (AVP + "values = { A = 1, B = 1 }", 6, "has two names"),
        ('[[to_server]]\ngroups = "a"', 1, "to_server.as: is missing"),
        ('[[to_client]]\ngroups = "a"\nas = "pcrf;b"', 3, "give a plain name"),
        ('[[permit]]\npeers = "a"\ngroups = []', 3, "must not be empty"),
        ('[[permit]]\npeers = "a"\ncommands = "RAA"', 3, "unknown command"),
        ('[[permit]]\npeers = "a"\nper = "1m"', 3, "no effect without max_commands"),
        (ROUTE + ROUTE, 5, "already in use"),
        (ROUTE + 'match.imis = "1"', 4, 'did you mean "imsi"?'),
        ("[[route]]\nservers = []", 2, "must not be empty"),
        (REWRITE, 2, "changes nothing"),
        (REWRITE + 'set.Session-Id = "x"', 3, "cannot be rewritten"),
        (REWRITE + 'remove = ["Session-Group-Info"]', 3, "cannot be rewritten"),
        (REWRITE + 'add.Route-Record = "x"', 3, "cannot be rewritten"),
        (REWRITE + 'add.Failed-AVP = { Origin-Host = "x" }', 3, "cannot be rewritten"),
        (REWRITE + 'remove = ["Destination-Realm"]', 3, "can only be set"),
        (REWRITE + 'set.RAT-Typ = "EUTRAN"', 3, 'did you mean "RAT-Type"?'),
        (REWRITE + 'set.RAT-Type = "EUTRA"', 3, '"EUTRAN"?'),
        (REWRITE + "set.Session-Timeout = -1", 3, "does not fit"),
        (REWRITE + 'set.rat = "EUTRAN"', 3, "write RAT-Type"),
        (REWRITE + 'add.Destination-Host = "x"', 3, "can only be set"),
        (REWRITE + 'set.QoS-Information.Precedence = "x"', 3, "Precedence: "),
        (REWRITE + "set.User-Name = 1", 3, 'write "text"'),
        (REWRITE + 'set.Class = "0x1"', 3, "whole bytes"),
        (REWRITE + 'set.Subscription-Id = "1"', 3, "give its members"),
        (REWRITE + 'set.Event-Timestamp = "now"', 3, "cannot write"),
    ],
)
def test_one_mistake_gives_one_problem(text, line, cause):
    with pytest.raises(ConfigError) as caught:
        parse(text)
    (problem,) = caught.value.problems
    assert problem.startswith(f"policy:{line}: ")
    assert cause in problem


def test_every_bad_condition_of_a_rule_is_reported():
    with pytest.raises(ConfigError) as caught:
        parse(GROUP + 'match = { apn = { prefx = "a", glb = "b" }, RAT-Type = "5G" }')
    assert len(caught.value.problems) == 3


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (ROUTE + '[[route]]\nservers = "b"', "the route before it"),
        (
            REWRITE + 'remove = ["Subscription-Id-Data"]',
            "write Subscription-Id.Subscription-Id-Data",
        ),
    ],
)
def test_what_can_have_no_effect_gets_a_warning(text, warning):
    [given] = parse(text).warnings
    assert warning in given
