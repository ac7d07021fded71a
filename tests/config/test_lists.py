"""A list is read as people save it, or the error names the line."""

import pytest

from proxy.config import lists, policy_file
from proxy.config.errors import ConfigError
from tests.support.policy import IDENTITY, ccr, groups_of

A, B, C = "001010000000001", "001010000000002", "001010000000003"


def load(folder, content, field="imsi", options=""):
    data = content if isinstance(content, bytes) else content.encode()
    (folder / "gold.csv").write_bytes(data)
    rule = f'[[group]]\nname = "gold"\nmatch.{field} = {{ file = "gold.csv"{options} }}'
    (folder / "policy.toml").write_text(rule)
    return policy_file.load(folder / "policy.toml", IDENTITY)


def members(policy, field="imsi", among=(A, B, C)):
    return [value for value in among if groups_of(policy, ccr(**{field: value}))]


@pytest.mark.parametrize(
    "content",
    [
        f"{A}\n{C}",
        f"{A}\r{C}\r",
        f"\n\n{A}\n \n# {B}\n{C}\n\x1a",
        f"\ufeffName;IMSI\r\nRouter 1;{A}\r\n;\r\nRouter 3;{C}\r\n",
        f"sep=;\nName;IMSI\nx;{A}\ny;{C}",
        f"IMSI list\n\nName,IMSI,MSISDN\na,{A},15555550100\nb,{C},{B}",
        f"IMSI list;;\nas of;2026-12-20;\nNo.;Name;IMSI\n1;a;{A}\n2;b;{C}",
        f"Gold customers\n2026-12-20\n{A}\n{C}",
        f'name,imsi\n"Doe, ""J""\nSecond floor",{A}\nIMSI swap,"{C}"',
        f"IMSI\tName\n{A}\tÉ\n{C}\tb".encode("utf-16"),
        f"IMSI\tName\n{A}\tÉ\n{C}\tb".encode("utf-16-be"),
        f"IMSI;Name\n{A};É\n{C};b".encode("cp1252"),
        f"a | {A}\nb | {C}",
        f"{A}   router\n{C} meter",
        f"1,{A}\n2,{C}",
        "subscriber_imsi\n1010000000001\n1010000000003.0",
        f'\'{A}\n="{C}"',
        f"imsi-{A}\n001 01 0000000003",
        f"IMSI\n{A}\n\ufeff{C}\n{A}",
    ],
)
def test_it_is_read(tmp_path, content):
    policy = load(tmp_path, content)
    assert (members(policy), policy.warnings) == ([A, C], [])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no IMSI is in"),
        ("Name\nRouter", "no IMSI is in"),
        (b"PK\3\4", "save the list as CSV"),
        ("IMSI\n1.01E+12", "line 2: a spreadsheet has rounded"),
        ("Name;IMSI\na;1,01E+12", "line 2: a spreadsheet has rounded"),
        ("1.01E+12\n1.01E+12", "line 1: a spreadsheet has rounded"),
        (f"00101\n{A}", "line 1: "),
        (f"00101O123456789\n{A}", "line 1: an IMSI has only digits"),
        (f"{A}\n\n00101", 'line 3: "00101" has 5 digits'),
        (f"{A}\nTotal", "line 2: an IMSI has only digits"),
        (f"{A},{B}\n", "columns 1 and 2 may be meant"),
        (f"Old IMSI,New IMSI\n{A},{B}\n", "columns 1 and 2 may be meant"),
        ("IMEI\n356600000000017", 'column 1 is "IMEI", not IMSI'),
        (f'IMSI,Name\n{A},"open\n{B},b\n{C},c\n', 'line 2: a " has no partner'),
        (f"{A}\n" + "1" * 100_000, "line 2 is longer than"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_fault_is_named(tmp_path, content, cause):
    with pytest.raises(ConfigError) as caught:
        load(tmp_path, content)
    [problem] = caught.value.problems
    assert "policy.toml:3: " in problem and "gold.csv: " in problem and cause in problem


@pytest.mark.parametrize("column", ['"new imsi"', "2"])
def test_a_column_can_be_chosen(tmp_path, column):
    policy = load(tmp_path, f"Old IMSI,New IMSI\n{A},{B}\n", options=f", column = {column}")
    assert members(policy) == [B]


@pytest.mark.parametrize(
    ("content", "found", "warning"),
    [("Name,IMSI\n", [], "has no entries"), (f"Name,IMSI\na,-\nb,{B}", [B], "empty in 1 of")],
)
def test_missing_entries_are_warned_of(tmp_path, content, found, warning):
    policy = load(tmp_path, content)
    assert members(policy) == found and warning in policy.warnings[0]


@pytest.mark.parametrize(
    ("column", "cause"),
    [("Van", "line 2: an IMSI has only digits"), ("B", "use one of IMSI, Van$")],
)
def test_a_wrong_column_is_named(tmp_path, column, cause):
    with pytest.raises(ConfigError, match=cause):
        load(tmp_path, f"IMSI,Van\n{A},blue\n", options=f', column = "{column}"')


def test_msisdns_are_told_from_imsis_by_their_title(tmp_path):
    numbers = "15555550100", "15555550101", "15555550102"
    policy = load(tmp_path, f"IMSI;Phone\n{A};+1 555 555 0100\n{B};0015555550102", "msisdn")
    assert members(policy, "msisdn", numbers) == [numbers[0], numbers[2]]
    with pytest.raises(ConfigError, match="not MSISDN"):
        load(tmp_path, f"Name;IMSI\na;{A}", "msisdn")


def test_networks_and_addresses(tmp_path):
    content = "Site,Network\na,198.51.100.0/25\nb,192.0.2.7\nc,2001:db8:1::/48\nd,2001:db8:2::1"
    policy = load(tmp_path, content, "address")
    addresses = "198.51.100.127", "192.0.2.7", "198.51.100.128", "192.0.2.6"
    assert members(policy, "address", addresses) == list(addresses[:2])
    prefixes = "2001:db8:1:2::/64", "2001:db8:2::/64", "2001:db8:2:1::/64", "2001:db8:2::2/128"
    assert members(policy, "prefix", prefixes) == list(prefixes[:2])


def test_the_digest_follows_the_entries_and_not_their_order(tmp_path):
    first, same, other = (
        load(tmp_path, content).digest for content in (f"{A}\n{B}", f"IMSI\n{B}\n{A}\n{B}", A)
    )
    assert first == same != other


def test_its_length_has_a_bound(tmp_path, monkeypatch):
    monkeypatch.setattr(lists, "MAX_ROWS", 100)
    assert members(load(tmp_path, f"{A}\n" * 100)) == [A]
    with pytest.raises(ConfigError, match="more than 100 lines"):
        load(tmp_path, f"{A}\n" * 101)
