"""The manual names every command, option and JSON key, and the steps in operations.md work."""

import re
import shlex
from pathlib import Path

import click
import pytest

from proxy.cli.main import main
from proxy.daemon.settings import RELOADABLE
from proxy.wire import codes as c
from tests.support.lab import Gateway, Lab, Server, own
from tests.support.messages import avp
from tests.support.process import until
from tests.support.rig import PCRF, PGW

DOCS = Path(__file__).parents[2] / "docs"
CLI, OPERATIONS = (DOCS / "cli.md").read_text(), (DOCS / "operations.md").read_text()


def section(page, heading):
    return page.split(f"\n## {heading}\n")[1].split("\n## ")[0]


def examples(page, heading):
    blocks = re.findall(r"```sh\n(.*?)```", section(page, heading), re.DOTALL)
    assert blocks
    return [shlex.split(line) for block in blocks for line in block.splitlines()]


def follow(lab, page, heading):
    for program, *arguments in examples(page, heading):
        if program == "dgproxy":
            lab.run(*arguments)
            continue
        assert (program, arguments[1]) == ("systemctl", "dgproxy")
        if arguments[0] != "start":
            assert lab.stop() == 0
        if arguments[0] != "stop":
            lab.start()
            reconnect(lab)


def reconnect(lab):
    old = lab.pgw, lab.pcrf
    lab.pgw, lab.pcrf = Gateway(lab.connect(PGW)), Server(lab.connect(PCRF))
    for robot, successor in zip(old, (lab.pgw, lab.pcrf), strict=True):
        robot.close()
        successor.sessions = robot.sessions


@pytest.fixture
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Lab(tmp_path) as lab:
        imsi = [avp(c.SUBSCRIPTION_ID_TYPE, 1), avp(c.SUBSCRIPTION_ID_DATA, "001010000000042")]
        lab.pgw.open("internet", 1, avp(c.SUBSCRIPTION_ID, imsi))
        lab.pgw.open("internet", 1, application=c.GY)
        lab.pgw.open("ims")
        lab.pgw.open("iot")
        yield lab


def leaves(command=main, path=()):
    if not isinstance(command, click.Group):
        yield " ".join(path), command
        return
    context = click.Context(command)
    for name in command.list_commands(context):
        yield from leaves(command.get_command(context, name), (*path, name))


def test_every_command_and_option_is_documented():
    for name, command in leaves():
        rows = re.findall(rf"(?m)^\| (?:`\w+`, )?`{name}[ `].*", CLI)
        text = section(CLI, "Tracing") if name == "trace" else rows[0]
        options = {p.opts[0] for p in command.params if isinstance(p, click.Option)}
        assert set(re.findall(r"`(--[\w-]+)", text)) == options - {"--config", "--json"}, name


def test_the_reloadable_keys_are_documented():
    cells = re.findall(r"(?m)^\| (`.*?) \|", section(OPERATIONS, "Reload"))
    assert set(re.findall(r"`(\w+)`", "".join(cells))) == RELOADABLE


def test_the_commands_print_the_documented_keys(lab):
    lab.pcrf.ask(lab.pcrf.rar("unknown", host=PGW))
    lab.run("groups", "reauth", "internet", "--yes")
    rows = re.findall(r"(?m)^\| `(.*?)` \| an? (\w+) \| (.*)", section(CLI, "JSON"))
    assert len(rows) == 9
    for command, kind, keys in rows:
        printed = lab.json(*command.replace("show", "show internet").split())
        assert set(printed[0] if kind == "list" else printed) == set(re.findall(r"`(\w+)`", keys))


def test_inserting_it_into_a_live_network(lab):
    assert lab.stop() == 0
    follow(lab, OPERATIONS, "Inserting it into a live network")
    pgw, pcrf = lab.pgw, lab.pcrf
    pgw.sessions |= {"plain": 7, "repeats": 7}
    assert pcrf.ask(pcrf.rar("plain", host=PGW))[0].result == c.SUCCESS
    lab.run("sessions", "--id", "plain", status=1)
    update = pgw.ccr("repeats", c.UPDATE_REQUEST, 8, avp(c.CALLED_STATION_ID, "ims"))
    assert {answer.result for answer in pgw.ask(pgw.following("plain"), update)} == {c.SUCCESS}
    for session, groups in ("plain", []), ("repeats", [own("ims")]):
        assert lab.json("sessions", "--id", session)[0]["groups"]["wanted"] == groups


def test_reload_upgrade_backup_and_taking_it_out(lab):
    sizes = lab.sizes()
    for heading in "Reload", "Upgrade", "Backup":
        follow(lab, OPERATIONS, heading)
        assert lab.sizes() == sizes
    follow(lab, OPERATIONS, "Taking it out again")
    until(lambda: lab.pgw.sessions == lab.pcrf.sessions == {})
