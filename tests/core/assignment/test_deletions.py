"""The deletion of a group, when it crosses other messages, fails or comes twice (RFC 9390 §4.3)."""

from proxy.core.groups.operator import delete_group
from proxy.wire import codes as c
from tests.core.exchanges import APN, DAY, GOLD, INVITE, A, B, linked, quiet, told, update
from tests.core.groups.scene import Scene
from tests.support.messages import (
    CAPABLE,
    DELETE,
    JOIN,
    LEAVE,
    command_for,
    info,
    rule,
)
from tests.support.rig import INTERNET, PCRF, PGW


def test_a_deletion_in_a_stored_answer_is_checked_with_the_server():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, assign=[info(DAY)])
    pgw.send(update(pgw, A, 1).retransmitted())
    first, again = pcrf.take()
    pcrf.send(pcrf.accept(first, info(DAY, DELETE)))
    pgw.take()
    rig.open(pgw, pcrf, B, assign=[info(DAY)])
    pcrf.send(pcrf.accept(again, info(DAY, DELETE)))
    _, at_server = quiet(rig, pgw, pcrf)
    assert (DAY in rig.groups(B)) == (told(at_server, B).get(DAY, JOIN) == JOIN)


def test_a_deletion_counts_though_its_session_has_just_ended():
    rig, pgw, pcrf = linked()
    for session in A, B:
        rig.open(pgw, pcrf, session, assign=[info(DAY)])
    pgw.send(pgw.ccr(A, c.TERMINATION_REQUEST, 1))
    pcrf.send(pcrf.rar(A, info(DAY, DELETE), host=PGW))
    assert rig.groups(B) == {INTERNET}


def test_a_deletion_that_the_client_refuses_is_told_to_each_member():
    rig, pgw, pcrf = linked()
    for session in A, B:
        rig.open(pgw, pcrf, session, INVITE, assign=[info(DAY)])
    pcrf.send(pcrf.rar(A, info(DAY, DELETE), host=PGW))
    pgw.answer_all(c.UNKNOWN_SESSION_ID)
    at_client, _ = quiet(rig, pgw, pcrf)
    assert told(at_client, B) == {None: 0, INTERNET: JOIN}


def test_a_retransmitted_deletion_is_checked_with_the_server():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, assign=[info(DAY)])
    deletion = pcrf.send(pcrf.rar(A, info(DAY, DELETE), host=PGW))
    pgw.answer_all()
    pcrf.take()
    rig.open(pgw, pcrf, B, assign=[info(DAY)])
    pcrf.send(deletion.retransmitted())
    _, at_server = quiet(rig, pgw, pcrf)
    assert (DAY in rig.groups(B)) == (told(at_server, B).get(DAY, JOIN) == JOIN)


def deleting_gold():
    rig, pgw, pcrf = linked()
    for session in A, B:
        rig.open(pgw, pcrf, session, CAPABLE, info(GOLD))
    rig.advance(30)
    return rig, pgw, pcrf, update(pgw, A, 1, info(GOLD, DELETE))


def test_a_clients_deletion_in_a_request_that_fails_is_told_to_each_member():
    rig, pgw, pcrf, _ = deleting_gold()
    pcrf.send(pcrf.answer(pcrf.one(), c.UNABLE_TO_COMPLY))
    at_client, _ = quiet(rig, pgw, pcrf)
    assert told(at_client, B) == {None: 0, INTERNET: JOIN}


def test_a_command_that_crosses_a_deletion_reaches_the_members():
    _, pgw, pcrf, _ = deleting_gold()
    pcrf.send(pcrf.rar(A, rule("slow"), *command_for(GOLD)))
    assert sorted(copy.session for copy in pgw.answer_all()) == [A, B]


def test_a_deletion_that_a_crash_loses_still_reaches_the_server():
    rig, pgw, pcrf, request = deleting_gold()
    rig.restart()
    rig, pgw, pcrf = linked(rig)
    pgw.send(request.retransmitted())
    _, at_server = quiet(rig, pgw, pcrf)
    deleted = any(request.infos.get(GOLD) == DELETE for request in at_server)
    assert deleted or told(at_server, B).get(GOLD, JOIN) != JOIN


def test_a_session_that_joins_between_a_deletion_and_its_duplicate_is_told_its_groups():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, info(GOLD))
    deletion = update(pgw, A, 1, info(GOLD, DELETE))
    pgw.send(pgw.ccr(B, c.INITIAL_REQUEST, 0, APN, info(GOLD)), deletion.retransmitted())
    pcrf.send(*map(pcrf.accept, pcrf.take()))
    restated = told(quiet(rig, pgw, pcrf)[0], B)
    assert {g for g, flags in restated.items() if flags == JOIN} == rig.groups(B, "client")
    assert restated[None] == DELETE


def test_a_lost_request_that_may_have_made_a_deleted_group_anew_is_withdrawn():
    rig, pgw, pcrf = linked()
    for session in A, B:
        rig.open(pgw, pcrf, session, INVITE, assign=[info(DAY)])
    update(pgw, A, 1, INVITE)
    pcrf.send(pcrf.rar(B, rule("night"), info(DAY, DELETE), host=PGW))
    pcrf.drop()
    assert told(quiet(rig, pgw, rig.connect(PCRF))[1], A) == {DAY: LEAVE, INTERNET: JOIN}


def test_no_command_names_a_group_to_a_client_that_is_deleting_it():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, info(GOLD))
    pgw.send(pgw.ccr(B, c.INITIAL_REQUEST, 0, APN, info(GOLD)))
    update(pgw, A, 1, info(GOLD, DELETE))
    pcrf.send(pcrf.accept(pcrf.take()[0]), pcrf.rar(B, rule("slow"), *command_for(GOLD)))
    copies = [message for message in pgw.take() if message.is_request]
    assert B in {copy.session for copy in copies} and not any(copy.infos for copy in copies)


def test_a_deletion_does_not_ride_on_accounting():
    scene = Scene(1, c.NASREQ)
    delete_group(scene.rig.core.tracker, INTERNET.encode())
    scene.client.send(scene.client.request(c.ACCOUNTING, c.NASREQ, "s0"))
    assert scene.server.one().group_avps == []
    scene.client.send(scene.update("s0"))
    assert scene.server.one().infos == {INTERNET: DELETE}


def test_a_duplicate_that_is_answered_during_a_deletion_does_not_bring_the_group_back():
    rig, pgw, pcrf = linked()
    opening = pgw.send(pgw.ccr(A, c.INITIAL_REQUEST, 0, APN, info(GOLD)))
    first = pcrf.one()
    pcrf.send(pcrf.accept(first))
    pgw.send(opening.retransmitted())
    update(pgw, A, 1, info(GOLD, DELETE))
    again, deletion = pcrf.take()
    pcrf.send(pcrf.answer(again, c.SUCCESS, *first.group_avps), pcrf.accept(deletion))
    assert pgw.take()[-1].infos[GOLD] == DELETE and GOLD not in rig.groups(A, "client")
