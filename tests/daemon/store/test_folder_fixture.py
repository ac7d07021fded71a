"""A state folder of each format must open whole, and its sessions must carry on."""

import shutil

import pytest

from proxy.daemon.store.database import FORMAT
from proxy.wire import codes as c
from tests.daemon.store.fixtures.make import AGENT, AMBR, BEHIND, CONTEXT, FAILED_COMMAND, SETTINGS
from tests.support.disk import FIXTURES, opened, stored
from tests.support.faults import GRACE, TERMINATION, UPDATE, connect, kind, reconnect
from tests.support.messages import command_for, rule, usage
from tests.support.rig import INTERNET, PCRF, PCRF2, PGW, PGW2, PROXY, Rig
from tests.support.stores import batch


@pytest.fixture(params=range(1, FORMAT + 1))
async def rig(request, tmp_path):
    folder = shutil.copytree(FIXTURES / f"format-{request.param}", tmp_path / "state")
    async with opened(folder) as store:
        await store.commit(batch())  # which converts it
    rig = Rig(**SETTINGS)
    rig.advance(70, step=10)
    rig.stored_sessions, rig.stored_entries = await stored(folder)
    rig.restart()
    return rig


async def test_its_sessions_and_groups(rig):
    assert {session: rig.groups(session) for session in rig.sessions()} == {
        **{s: {INTERNET} for s in ("quota", "timed", "relayed", "renumbered", "moved")},
        "grouped": {INTERNET, f"{PCRF};gold"},
        "aware": {INTERNET, f"{PGW2};card"},
        "released": {f"{PROXY};closing"},
    }
    assert f"{PGW2};card" in rig.groups("aware", "client")
    assert connect(rig, PGW).cea.number(c.ORIGIN_STATE_ID) == 1_800_001_000


async def test_its_bindings_and_numbers(rig):
    pgw, dra, pcrf, pcrf2 = (connect(rig, name) for name in (PGW, AGENT, PCRF, PCRF2))
    pgw.send(pgw.ccr("renumbered", UPDATE, 1), pgw.ccr("moved", UPDATE, 1))
    assert kind(pcrf.one()) == ("renumbered", UPDATE, 2)
    assert kind(pcrf2.one()) == ("moved", UPDATE, 1)
    pcrf.send(pcrf.rar("grouped", rule("slow"), *command_for(INTERNET), host=BEHIND))
    copy = dra.one()
    assert (copy.session, copy.text(c.DESTINATION_REALM)) == ("relayed", "example.org")


async def test_what_it_owes_is_paid(rig):
    pgw, pcrf, pcrf2 = (connect(rig, name) for name in (PGW, PCRF, PCRF2))
    rig.advance(GRACE + 1)
    audits = pgw.take()
    assert sorted(audit.session for audit in audits) == ["moved", "released"]
    pgw.send(*[pgw.answer(a, 5002) for a in audits if a.session == "released"])
    rig.advance(1)
    paid = {ccr.session: ccr for ccr in pcrf.answer_all()}
    assert sorted(map(kind, paid.values())) == [
        (session, TERMINATION, 1) for session in ("merged", "moved", "owed", "released")
    ]
    assert usage(500) in paid["owed"].avps
    assert kind(pcrf2.one()) == ("opening", TERMINATION, 1)


async def test_what_its_sessions_must_repeat_and_its_peers_origin_state(rig):
    pcrf = connect(rig, PCRF)
    pgw = connect(rig, PGW, origin_state=2)
    rig.advance(0)
    pgw.answer_all(5002)
    rig.advance(GRACE + 1)
    ended = {request.session: request for request in pcrf.answer_all()}
    assert CONTEXT in ended["quota"].avps and ended["timed"].get(c.CLASS) == b"\0\xff"
    assert kind(ended["renumbered"]) == ("renumbered", TERMINATION, 2)


async def test_its_answer_to_a_group_command_that_failed(rig):
    answer = connect(rig, PCRF).ask(FAILED_COMMAND.retransmitted())
    assert answer.result == c.UNABLE_TO_COMPLY and rig.core.node.counts["duplicate_commands"] == 1


async def test_its_lifetimes(rig):
    pgw = connect(rig, PGW)
    for seconds, expired in (3500, False), (100, True):
        pgw = reconnect(pgw)
        rig.advance(seconds, step=10)
        assert ("timed" in {audit.session for audit in pgw.take()}) == expired


async def test_a_new_policy_can_read_what_it_kept_of_each_subscriber(rig):
    rig.reload('[[group]]\nname = "{RAT-Type}"\nmatch.imsi = { prefix = "00101" }')
    pgw, pcrf = connect(rig, PGW), connect(rig, PCRF)
    pgw.send(pgw.ccr("grouped", UPDATE, 1))
    assert f"{PROXY};EUTRAN" in pcrf.one().infos


async def test_a_grant_that_was_stored_apart_from_its_session(tmp_path):
    rig = Rig(**SETTINGS)
    folder = shutil.copytree(FIXTURES / "format-2", tmp_path / "state")
    rig.stored_sessions, rig.stored_entries = await stored(folder)
    rig.restart()
    assert bytes(AMBR)[-4:] in rig.table.sessions[b"grouped"]._grant.stored
