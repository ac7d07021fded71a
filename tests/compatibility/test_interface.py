"""What was written against a release keeps working: commands, JSON, keys, metrics and routes."""

import functools

import pytest

from tests.compatibility import interface
from tests.compatibility.interface import TOURS
from tests.compatibility.releases import CURRENT, FIXTURES, RECORDED, RELEASES


@pytest.fixture(scope="module")
def current(tmp_path_factory):
    """What a tour of the code under test sees."""
    return functools.cache(
        lambda tour: TOURS[tour](CURRENT, CURRENT, tmp_path_factory.mktemp(tour))
    )


def promised(commit, name):
    lines = set((FIXTURES / commit / f"{name}.txt").read_text().splitlines())
    assert lines
    return lines


def test_there_are_fixtures_and_each_is_of_a_release():
    assert RECORDED and set(RECORDED) <= set(RELEASES)


def test_every_command_flag_and_key_of_a_release_exists(release):
    assert interface.declared(release) - interface.declared(CURRENT) == set()


@pytest.mark.parametrize("commit", RECORDED)
def test_every_recorded_command_flag_and_key_exists(commit):
    assert promised(commit, "declared") - interface.declared(CURRENT) == set()


@pytest.mark.parametrize("tour", TOURS)
def test_the_commands_drive_a_releases_proxy_and_print_all_that_its_own_do(
    release, tour, current, tmp_path
):
    before = TOURS[tour](release, release, tmp_path / "old")
    assert before - TOURS[tour](release, CURRENT, tmp_path / "mixed") == set()
    assert before - current(tour) == set()


@pytest.mark.parametrize("tour", TOURS)
@pytest.mark.parametrize("commit", RECORDED)
def test_every_recorded_json_key_metric_and_route_exists(commit, tour, current):
    assert promised(commit, tour) - current(tour) == set()


def test_the_files_that_a_release_writes_and_ships_are_accepted(release, tmp_path):
    release.run("init", tmp_path)
    CURRENT.run("check", "--config", tmp_path / "dgproxy.toml")
    policies = list((release.folder / "policies").glob("*.toml"))
    assert policies
    for policy in policies:
        (tmp_path / "policy.toml").write_bytes(policy.read_bytes())
        CURRENT.run("check", "--config", tmp_path / "dgproxy.toml")
