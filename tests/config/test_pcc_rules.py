"""A rule that a gateway would have to refuse gets an error before anything is sent."""

from pathlib import Path

import pytest

from proxy.config import pcc_rules, values
from proxy.config.errors import ConfigError

RULE = '[[rule]]\nname = "r"\nprecedence = 1\nflow = [{}]\n'


@pytest.mark.parametrize("path", sorted(Path("policies/rules").glob("*.toml")), ids=str)
def test_the_examples_load(path):
    assert pcc_rules.parse(pcc_rules.tables_of(path))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "it has no [[rule]]"),
        ('[[group]]\nname = "g"', "unknown key"),
        (RULE.replace("[{}]", "[]"), "needs 1 to 15 flows"),
        (RULE.replace("{}", "{}, " * 8), "needs 1 to 15 flows"),
        (RULE.replace("precedence = 1", ""), "precedence: is missing"),
        (RULE + RULE, "given twice"),
        (RULE + 'max_up = "1Mbps"', "qci: is missing"),
        (RULE + "qci = 50", "neither a standard QCI"),
        (RULE + "qci = 1", "QCI 1 needs it"),
        (RULE + 'qci = 9\nguaranteed_up = "1Mbps"', "no guaranteed bit rate"),
        (RULE + 'qci = 128\nguaranteed_up = "2Mbps"\nmax_up = "1Mbps"', "at least as high"),
        (RULE + 'qci = 9\nmax_up = "5Gbps"', "at most 4294967295"),
        (RULE + "qci = 9\nmax_up = 1000", "expected a bit rate"),
        (RULE + "qci = 9\npriority = 16", "at most 15"),
        (RULE + 'gate = "shut"', "unknown value"),
        (RULE.replace("{}", "{ ports = 443 }"), "needs protocol"),
        (RULE.replace("{}", '{ protocol = "tcp", ports = "90-80" }'), "a port or a range"),
        (RULE.replace("{}", '{ protocol = "tcp", ports = [80, 443] }'), "one port or range"),
        (RULE.replace("{}", '{ remote = "video.example.net" }'), "expected a network"),
    ],
)
def test_a_fault_is_named(tmp_path, text, cause):
    (tmp_path / "rules.toml").write_text(text)
    with pytest.raises(ConfigError, match=r"rules\.toml") as caught:
        pcc_rules.tables_of(tmp_path / "rules.toml")
    assert cause in caught.value.problems[0]


@pytest.mark.parametrize("text", ["1.5Mbps", "1500 kbit/s", "1.5mbps", "1500000bps", "0.0015Gb/s"])
def test_a_bit_rate_is_read(text):
    assert values.bit_rate(text) == 1_500_000


@pytest.mark.parametrize(
    "text", ["1", "1M", "1MB/s", "1MBps", "1,5Mbps", "0Mbps", "-1Mbps", "..bps"]
)
def test_one_that_could_be_misread_is_refused(text):
    with pytest.raises(ValueError, match="bit rate"):
        values.bit_rate(text)
