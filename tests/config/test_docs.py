"""The manual names every key, and its examples load."""

import re
from pathlib import Path
from typing import get_args

import pytest
from click.testing import CliRunner
from msgspec import Struct

from proxy.cli.main import main
from proxy.config import reader
from proxy.config.conditions import OPERATORS
from proxy.config.convert import fields
from proxy.config.policy_schema import PolicyFile
from proxy.config.schema import Config
from proxy.policy.fields import SHORTHANDS
from tests.support.policy import parse

ROOT = Path(__file__).parents[2]
CONFIGURATION = (ROOT / "docs/configuration.md").read_text()
POLICIES = (ROOT / "docs/policies.md").read_text()


def examples(page, language="toml"):
    found = re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)
    assert found
    return found


def tables(root):
    for name, field in fields(root).items():
        for kind in (field.type, *get_args(field.type)):
            if isinstance(kind, type) and issubclass(kind, Struct):
                yield name, kind


def documented(page, heading):
    """The keys in the tables under each heading that holds this text."""
    sections = [s for s in re.split(r"(?m)^#+ (?=.*\n\n)", page) if heading in s.split("\n")[0]]
    return set(re.findall(r"(?m)^\| `(\w+)` \|", "".join(sections)))


def test_the_top_level_keys_are_documented():
    assert documented(CONFIGURATION, "Top level") == set(fields(Config)) - set(dict(tables(Config)))


@pytest.mark.parametrize(
    ("page", "name", "table"),
    [
        pytest.param(page, name, table, id=name)
        for page, root in ((CONFIGURATION, Config), (POLICIES, PolicyFile))
        for name, table in tables(root)
    ],
)
def test_the_keys_of_each_table_are_documented(page, name, table):
    assert documented(page, f"[{name}]") == set(fields(table))


def test_shorthands_and_tests_are_documented():
    assert documented(POLICIES, "What a rule can read") == set(SHORTHANDS)
    assert all(f"{{ {operator} = " in POLICIES for operator in OPERATORS)


@pytest.mark.parametrize("text", examples(CONFIGURATION))
def test_configuration_examples_load(tmp_path, text):
    head = "" if text.startswith("identity") else 'identity = "proxy.example.net"\nrealm = "r"\n'
    (tmp_path / "dgproxy.toml").write_text(head + text)
    (tmp_path / "policy.toml").touch()
    assert reader.load(tmp_path / "dgproxy.toml")[0].identity == "proxy.example.net"


@pytest.mark.parametrize("text", examples(POLICIES))
def test_policy_examples_load(text):
    assert parse(text).digest != parse("").digest


def test_each_condition_in_the_table_of_tests_loads(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "gold.csv").write_text("001010000000001")
    conditions = re.findall(r"(?m)^\| `(\S+ = .*?)` \|", POLICIES)
    assert len(conditions) >= 7
    for condition in conditions:
        assert parse(f'[[group]]\nname = "g"\nmatch = {{ {condition} }}').rules[0].conditions


def test_the_output_of_policy_test_is_as_shown(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    (tmp_path / "policy.toml").write_text(examples(POLICIES)[0])
    (tmp_path / "dgproxy.toml").write_text(examples(CONFIGURATION)[0])
    command, _, output = examples(POLICIES, "console")[0].partition("\n")
    env = {"DGPROXY_CONFIG": str(tmp_path / "dgproxy.toml")}
    assert CliRunner().invoke(main, command.split()[2:], env=env).output == output
