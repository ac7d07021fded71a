"""status, peers, groups and sessions, against one running proxy."""

import ipaddress
import json
import os
import stat

import click
import pytest
from click.testing import CliRunner

from proxy.cli.main import COMMANDS, main
from proxy.wire import codes as c
from tests.support.lab import Lab, own
from tests.support.messages import avp, command_for, info
from tests.support.process import PEERS, free_port, until
from tests.support.rig import PCRF, PCRF2, PGW, PROXY

HOSTILE = "\x1b[2J[bold red]x[/]\nforged\u202e\x9b"
ESCAPED = r"\x1b[2J[bold red]x[/]\nforged\u202e\x9b"
IMSI, MSISDN = "001010000000042", "15550000042"


def subscription(kind, digits):
    members = [avp(c.SUBSCRIPTION_ID_TYPE, kind), avp(c.SUBSCRIPTION_ID_DATA, digits)]
    return avp(c.SUBSCRIPTION_ID, members)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    absent = f'[[server]]\nidentity = "{PCRF2}"\nconnect = "127.0.0.1:{free_port()}"'
    with Lab(tmp_path_factory.mktemp("views"), tables=PEERS + absent) as lab:
        pgw = lab.pgw
        lab.internet = pgw.open("internet", 700) + pgw.open("internet", 2, application=c.GY)
        [lab.known] = pgw.open(
            "ims",
            1,
            subscription(1, IMSI),
            subscription(0, MSISDN),
            avp(c.FRAMED_IP_ADDRESS, bytes([10, 0, 0, 42])),
            avp(c.FRAMED_IPV6_PREFIX, b"\0\x40" + ipaddress.ip_address("2001:db8:42::").packed),
        )
        pgw.open_named([f"{PGW};{HOSTILE}"], "ims", subscription(1, HOSTILE))
        lab.pcrf.ask(lab.pcrf.rar(f"{PGW};{HOSTILE}", info(f"{PCRF};{HOSTILE}")))
        lab.pcrf.ask(lab.pcrf.rar(f"{PGW};{HOSTILE}", *command_for(f"{PCRF};{HOSTILE}")))
        until(lambda: not lab.status()["pending"])
        yield lab


def rows(result):
    return [line.split() for line in result.stdout.splitlines()]


def test_status(lab):
    status = lab.json("status")
    assert (status["sessions"], status["groups"], status["ready"]) == (704, 3, True)
    assert (status["identity"], status["pid"]) == (PROXY, lab.process.pid)
    assert status["peers"] == {
        "clients": {"open": 1, "known": 1},
        "servers": {"open": 1, "known": 2},
    }
    shown = rows(lab.run("status"))
    assert ["Sessions", "704", "open,", "0", "ending"] in shown
    assert ["Policy", "digest", status["policy"]] in shown


def test_only_its_owner_may_use_the_socket(lab):
    assert stat.S_IMODE(os.stat(lab.folder / "control.sock").st_mode) == 0o600


def test_peers(lab):
    until(lambda: lab.json("peers")[1]["error"], "the dial to fail")
    server, absent, client = lab.json("peers", "list")
    assert server.items() >= {"identity": PCRF, "state": "open", "sessions": 704}.items()
    assert server["capability"] == {"gx": "aware", "gy": "aware"}
    assert client["capability"] == {"gx": "unaware", "gy": "unaware"}
    assert (client["role"], client["transport"], client["address"]) == (
        "client",
        "tcp",
        "127.0.0.1",
    )
    assert absent["state"] in ("closed", "connecting")
    assert [PCRF2, "Connection", "refused"] in rows(lab.run("peers"))


def test_groups(lab):
    sizes = {group["id"]: group["sessions"] for group in lab.json("groups")}
    assert sizes == {own("internet"): 702, own("ims"): 2, f"{PCRF};{ESCAPED}": 1}
    assert [own("internet"), "702", "702", "702", "0"] in rows(lab.run("groups", "list"))


@pytest.mark.parametrize("name", ["internet", own("internet")])
def test_a_group_goes_by_its_id_or_its_short_name(lab, name):
    group = lab.json("groups", "show", name)
    assert (group["applications"], group["clients"]) == ({"gx": 700, "gy": 2}, {PGW: 702})
    assert ["Servers", f"{PCRF}:", "702"] in rows(lab.run("groups", "show", name))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["groups", "show", "internt"], 'did you mean "internet"?'),
        (["groups", "show", "\udcff"], r'no session is in a group "\xff"'),
        (["sessions", "--group", "nothing"], 'no session is in a group "nothing"'),
        (["sessions", "--address", "10.0.0"], "not an IP address"),
        (["sessions", "--imsi", IMSI[:-1]], "no session matches"),
        (["sessions", "--imsi", IMSI, "--group", "internet"], "no session matches"),
        (["peers", "disable", "pcrf1.example.org"], f'did you mean "{PCRF}"?'),
        (["trace", "--peer", "pcrf1.example.org"], "there is no peer"),
        (["operations", "cancel", "99"], "there is no operation 99"),
        (["operations", "cancel", "1"], "operation 1 is over"),
        (["operations", "show", "99"], "there is no operation 99"),
        (["operations", "show", "1", "--instance", "other"], "is asked, and no other"),
    ],
)
def test_a_wrong_name_gets_a_clear_error(lab, arguments, message):
    result = lab.run(*arguments, status=1)
    assert message in result.stderr and not result.stdout


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0), (1, 0, 2), (2, 0, 1)])
def test_options_go_before_or_after_a_subcommand(lab, order):
    parts = ["show", "ims"], ["--json"], ["--config", str(lab.config)]
    arguments = ["groups", *[word for at in order for word in parts[at]]]
    result = CliRunner().invoke(main, arguments, env={"DGPROXY_CONFIG": "other.toml"})
    assert json.loads(result.stdout)["sessions"] == 2


def test_sessions_are_listed_once_each(lab):
    assert len({session["id"] for session in lab.json("sessions")}) == 704
    listed = rows(lab.run("sessions", "--group", "internet"))[1:]
    assert sorted(row[0] for row in listed) == sorted(lab.internet)
    assert {row[-1] for row in listed} == {"internet"}
    assert len(lab.json("sessions", "--limit", "3")) == 3


@pytest.mark.parametrize(
    "search",
    [
        ("--imsi", IMSI),
        ("--msisdn", f"+{MSISDN}"),
        ("--address", "10.0.0.42"),
        ("--address", "2001:db8:42::1", "--group", "ims"),
    ],
)
def test_a_session_is_found(lab, search):
    assert [session["id"] for session in lab.json("sessions", *search)] == [lab.known]


def test_a_session_shows_both_sides(lab):
    # A bare RAR makes the proxy send a CCR-U of its own, so the two series part.
    lab.pcrf.ask(lab.pcrf.rar(lab.known))
    numbers = {"client": 0, "server": 1}
    until(lambda: lab.json("sessions", "--id", lab.known)[0]["request_numbers"] == numbers)
    [session] = lab.json("sessions", "--id", lab.known)
    assert session["groups"] == {"wanted": [own("ims")], "server": [own("ims")], "client": []}
    assert session["next_hops"] == {"client": PGW, "server": PCRF}
    shown = " ".join(lab.run("sessions", "--id", lab.known).stdout.split())
    assert f"Client {PGW} CC-Request-Number 0 in no group" in shown
    assert f"Server {PCRF} CC-Request-Number 1 in {own('ims')}" in shown


@pytest.mark.parametrize(
    "arguments",
    [
        ["sessions"],
        ["sessions", "--id", f"{PGW};{ESCAPED}"],
        ["groups"],
        ["groups", "show", f"{PCRF};{ESCAPED}"],
        ["groups", "terminate", f"{PCRF};{ESCAPED}", "--dry-run"],
        ["operations"],
        ["operations", "show", "1"],
    ],
)
def test_a_peers_text_stays_text_and_can_be_pasted_back(lab, arguments):
    shown = click.unstyle(styled := lab.run(*arguments, color=True).output)
    assert ESCAPED in shown and "\x1b[2J" not in styled
    assert all(line.isprintable() and not line.startswith("forged") for line in shown.split("\n"))


def test_a_peers_text_stays_text_in_the_log(lab):
    lines = lab.log.read_text().split("\n")
    [line] = [line for line in lines if "forged" in line]
    assert "group command" in line and line.isprintable()


def complete(lab, line):
    words = line.split(" ")
    env = {"_DGPROXY_COMPLETE": "bash_complete", "COMP_WORDS": line}
    env |= {"COMP_CWORD": str(len(words) - 1), "DGPROXY_CONFIG": str(lab.config)}
    result = CliRunner().invoke(main, prog_name="dgproxy", env=env, catch_exceptions=False)
    return [line.partition(",")[2] for line in result.stdout.split()]


def test_a_mistyped_command_gets_a_suggestion(lab):
    assert 'did you mean "groups"?' in lab.run("grops", status=2).stderr


def test_completion_offers_commands_and_the_names_that_a_shell_can_take(lab):
    assert complete(lab, "dgproxy groups ter") == ["terminate"]
    assert complete(lab, "dgproxy groups show ") == ["ims", "internet"]
    assert complete(lab, "dgproxy trace --peer pg") == [PGW]
    assert complete(lab, f"dgproxy groups -c {lab.folder}/none/x.toml show ") == []


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish"])
def test_completion_scripts(lab, shell):
    assert f"_DGPROXY_COMPLETE={shell}_complete" in lab.run("completion", shell).stdout


def test_a_disabled_peer_stays_out_through_a_reload_until_it_is_enabled(tmp_path):
    with Lab(tmp_path) as lab:
        [session] = lab.pgw.open("internet")
        assert "would strand 1 session." in lab.run("peers", "disable", PCRF, "--dry-run").stdout
        assert lab.json("peers")[0]["state"] == "open"
        shown = lab.run("peers", "disable", PCRF.upper()).stdout
        assert shown == f"{PCRF} is disabled, which strands 1 session.\n"
        until(lambda: lab.pcrf.closed, "the link to close")
        [dpr] = lab.pcrf.peer.common_requests
        assert dpr.number(c.DISCONNECT_CAUSE) == c.REBOOTING
        lab.run("reload")
        with pytest.raises(AssertionError, match="disabled"):
            lab.connect(PCRF)
        assert lab.json("peers")[0]["state"] == "disabled"
        assert "no: no server is connected" in lab.run("status").stdout

        lab.run("peers", "enable", PCRF)
        pcrf = lab.connect(PCRF)
        lab.pgw.send(lab.pgw.following(session))
        assert pcrf.one().session == session
        assert lab.json("peers")[0]["pending"] == 1
        assert "peer disabled" in lab.log.read_text()


@pytest.mark.parametrize(
    "line",
    [
        *("status", "reload", "peers", "peers disable x", "sessions", "operations"),
        *("failures", "failures --json", "operations show 1"),
        *("groups", "groups --json", "groups terminate x -y", "trace --peer x -w x.pcap"),
    ],
)
def test_it_says_when_the_proxy_is_not_running(tmp_path, monkeypatch, line):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DGPROXY_CONFIG", raising=False)
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert (result.exit_code, result.stdout) == (1, "")
    assert "the proxy is not running" in result.stderr and "no such file" in result.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "line",
    [
        *("reload --rate 5", "reload --now --rate 0", "groups terminate x --rate nan"),
        *("groups terminate", "trace", "trace --peer x --json -w x", "sessions --limit 0"),
        *("failures --limit 0", "failures --result nonsense", "trace --result -1"),
    ],
)
def test_wrong_usage_exits_2(lab, line):
    assert "Usage:" in lab.run(*line.split(), status=2).stderr


def paths(command=main, path=()):
    yield path
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from paths(command.get_command(context, name), (*path, name))


def test_every_help_has_an_example_of_that_command():
    found = list(paths())
    assert len(found) > len(COMMANDS) + 10
    for path in found:
        result = CliRunner().invoke(main, [*path, "--help"], catch_exceptions=False)
        assert " ".join(["dgproxy", *path]) in result.stdout.partition("Example:")[2], path
