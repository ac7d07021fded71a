"""The state that a release is made to store, and what must come of it in later code."""

import json
from dataclasses import replace

from proxy.wire import codes as c
from tests.support.lab import own
from tests.support.messages import CAPABLE, Host, avp, command_for, info, rule, usage
from tests.support.process import until
from tests.support.rig import INTERNET, PCRF, PGW, PGW2

GOLD, CARD = f"{PCRF};gold", f"{PGW2};card"
IMSI = avp(c.SUBSCRIPTION_ID, [avp(450, 1), avp(444, "001010000000001")])
CONTEXT = avp(c.SERVICE_CONTEXT_ID, "32251@3gpp.org")
# Each id says what is special about its session. These are their groups at the server.
OPEN = {
    "gx": {INTERNET, GOLD},
    "gy": {INTERNET},
    "nasreq": {INTERNET},
    "renumbered": {INTERNET},
    "aware": {INTERNET, CARD},
    "obedient": {own("mixed")},
    "stubborn": set(),
}
FAILED_COMMAND = replace(
    Host(PCRF).rar("obedient", rule("slow"), *command_for(own("mixed"))), end_to_end=1 << 30
)


def write(site):
    """Fills a running proxy's store. Returns what it then shows."""
    pcrf = site.server()
    pgw, aware = site.gateway(), site.gateway(PGW2)
    pgw.open_named(["gx"], "internet", IMSI)
    pgw.open_named(["gy"], "internet", CONTEXT, application=c.GY)
    pgw.open_named(["nasreq"], "internet", application=c.NASREQ)
    pgw.open_named(["renumbered", "owed"], "internet")
    pgw.open_named(["obedient", "stubborn"], "mixed")
    aware.open_named(["aware"], "internet", CAPABLE, info(CARD))
    pcrf.ask(pcrf.rar("gx", rule("gold"), info(GOLD), host=PGW))
    pcrf.sessions["gx"].add(GOLD)

    pcrf.ask(pcrf.rar("renumbered", host=PGW))  # the proxy follows it with an update of its own
    until(lambda: len(received(pcrf, "renumbered")) == 2, "the proxy's own update")

    pgw.refuses["stubborn"] = c.UNABLE_TO_COMPLY
    [answer] = pcrf.ask(FAILED_COMMAND)
    assert (answer.result, answer.failed_sessions) == (c.LIMITED_SUCCESS, {"stubborn"})
    until(lambda: pcrf.sessions == OPEN | {"owed": {INTERNET}}, "the server's view")
    until(lambda: not site.json("status")["pending"], "the server's answers")

    pcrf.mute = True
    pgw.send(pgw.ccr("owed", c.TERMINATION_REQUEST, 1, usage(500)))
    until(lambda: len(received(pcrf, "owed")) == 2, "the termination")
    return shown(site)


def shown(site):
    sessions = {row["id"]: row for row in site.json("sessions")}
    for row in sessions.values():
        del row["seen"]  # a sign of life is not stored at once
    return {"sessions": sessions, "groups": {row["id"]: row for row in site.json("groups")}}


def check(site, before, with_group_answer=True):
    """A proxy that has opened the state shows what its writer did, and carries on from there."""
    after = shown(site)
    for kind, rows in before.items():
        assert after[kind].keys() == rows.keys()
        assert _known_part(after[kind], rows) == rows
    assert {n: set(after["sessions"][n]["groups"]["server"]) for n in OPEN} == OPEN
    assert after["sessions"]["owed"]["state"] == "owed"
    assert [row["id"] for row in site.json("sessions", "--imsi", "001010000000001")] == ["gx"]

    pcrf = site.server()
    ending = until(lambda: received(pcrf, "owed"), "the stored termination")[0]
    assert ending.number(c.CC_REQUEST_TYPE) == c.TERMINATION_REQUEST
    assert ending.number(c.CC_REQUEST_NUMBER) == 1 and usage(500) in ending.avps
    site.expect_metric("dgproxy_owed_terminations 0")

    if with_group_answer:  # no gateway is connected, so running it again would fail for all
        [answer] = pcrf.ask(FAILED_COMMAND.retransmitted())
        assert (answer.result, answer.failed_sessions) == (c.LIMITED_SUCCESS, {"stubborn"})

    pgw = site.gateway(PGW, dict.fromkeys(OPEN, 0))
    [answer] = pgw.ask(pgw.following("renumbered"))
    assert (answer.result, answer.number(c.CC_REQUEST_NUMBER)) == (c.SUCCESS, 1)
    assert received(pcrf, "renumbered")[0].number(c.CC_REQUEST_NUMBER) == 2

    for session, application in ("gx", c.GX), ("gy", c.GY), ("nasreq", c.NASREQ):
        mark = avp(c.FILTER_ID, session)
        group = command_for(GOLD if application == c.GX else INTERNET)
        [answer] = pcrf.ask(pcrf.rar(session, mark, *group, application=application))
        assert answer.result == c.SUCCESS, answer.error
        assert [copy.session for copy in list(pgw.requests) if mark in copy.avps] == [session]


def received(peer, session):
    return [request for request in list(peer.requests) if request.session == session]


def _known_part(new, old):
    """A later release may show more keys."""
    if isinstance(new, dict) and isinstance(old, dict):
        return {key: _known_part(new[key], old[key]) for key in old.keys() & new.keys()}
    return new


def save_redis(server, file):
    """As JSON, which does not tie the fixture to a version of Redis. Every key is a hash."""
    hashes = {}
    for key in sorted(server.call("KEYS", "*")):
        flat = server.call("HGETALL", key)
        pairs = sorted(zip(flat[::2], flat[1::2], strict=True))
        hashes[key.decode()] = {name.decode("latin-1"): value.hex() for name, value in pairs}
    file.write_text(json.dumps(hashes, indent=1) + "\n")


def load_redis(server, file):
    for key, fields in json.loads(file.read_text()).items():
        for name, value in fields.items():
            server.call("HSET", key, name.encode("latin-1"), bytes.fromhex(value))
