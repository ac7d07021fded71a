"""The main job, end to end through the core."""

import gc

from proxy.core.entrance import Core
from proxy.wire import codes as c
from tests.core.groups.scene import Scene
from tests.support.messages import ALL_GROUPS, JOIN, RELEASE, command_for, rule
from tests.support.rig import INTERNET, PCRF, PGW, Rig


def populated(count):
    rig = Rig()
    pgw, pcrf = rig.connect(PGW), rig.connect(PCRF)
    sessions = {f"{PGW};{n}" for n in range(count)}
    for session in sorted(sessions):
        assert rig.open(pgw, pcrf, session).group_avps == []
    return rig, pgw, pcrf, sessions


def test_one_group_rar_reaches_each_session_once_and_gets_one_answer():
    _, pgw, pcrf, sessions = populated(600)
    pcrf.send(pcrf.rar(f"{PGW};0", rule("slow"), *command_for(INTERNET), host=PGW))
    copies = pgw.answer_all()
    assert sorted(copy.session for copy in copies) == sorted(sessions)
    assert all(rule("slow") in copy.avps and not copy.group_avps for copy in copies)
    answer = pcrf.one()
    assert (answer.result, answer.infos) == (c.SUCCESS, {INTERNET: JOIN})


def test_ending_a_group_leaves_nothing_behind():
    rig, pgw, pcrf, sessions = populated(5)
    pcrf.send(pcrf.rar(f"{PGW};0", RELEASE, *command_for(INTERNET, action=ALL_GROUPS)))
    pgw.answer_all()
    assert pcrf.one().result == c.SUCCESS
    pgw.send(*[pgw.ccr(session, c.TERMINATION_REQUEST, 1) for session in sessions])
    assert [answer.result for answer in pgw.take()] == [c.SUCCESS] * 5
    pcrf.send(pcrf.accept(pcrf.one()))
    rig.advance(30)
    assert pgw.take() == pcrf.take() == []
    assert not (rig.table.sessions or rig.table.groups or rig.table.cohorts or rig.stored_sessions)


def test_a_group_command_refused_during_a_stop_changes_nothing():
    rig, pgw, pcrf, _ = populated(1)
    rig.core.wind_down()
    answer = pcrf.ask(pcrf.rar(f"{PGW};0", rule("slow"), *command_for(INTERNET)))
    assert (answer.result, answer.infos) == (c.TOO_BUSY, {})
    assert (rig.groups(f"{PGW};0"), pgw.take()) == ({INTERNET}, [])


def test_a_closed_core_is_freed():
    def cores():
        gc.collect()
        return sum(type(each) is Core for each in gc.get_objects())

    before, scene = cores(), Scene(3)
    assert cores() == before + 1
    scene.rig.table.close()
    del scene
    assert cores() == before
