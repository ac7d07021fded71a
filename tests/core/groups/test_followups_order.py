"""A follow-up is answered with the newest policy when group re-authorizations overlap."""

from proxy.wire import codes as c
from tests.core.exchanges import DAY, INVITE, A, linked
from tests.support.messages import (
    ALL_GROUPS,
    PER_GROUP,
    avp,
    command_for,
    info,
)
from tests.support.rig import INTERNET, PGW2


def test_a_held_request_gets_the_later_of_two_groups_answers():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, application=c.NASREQ, assign=[info(DAY)])
    pcrf.send(pcrf.rar(A, *command_for(DAY, INTERNET, action=PER_GROUP), application=c.NASREQ))
    pgw.answer_all()
    pcrf.take()
    pgw.send(pgw.aar(A))
    for policy in "old", "new":
        pcrf.send(pcrf.accept(pcrf.one(), avp(c.FILTER_ID, policy)))
    assert pgw.one().text(c.FILTER_ID) == "new"


def test_a_request_after_a_group_re_authorization_is_not_answered_from_an_older_one():
    rig, pgw, pcrf = linked()
    rig.open(pgw, pcrf, A, INVITE, application=c.NASREQ)
    other = rig.connect(PGW2)
    rig.open(other, pcrf, f"{PGW2};c", application=c.NASREQ)
    pcrf.send(pcrf.rar(A, *command_for(INTERNET, action=ALL_GROUPS), application=c.NASREQ))
    pgw.send(pgw.accept(pgw.one()))
    other.answer_all()
    other.send(other.aar(f"{PGW2};c"))
    rig.advance(1)
    pcrf.send(pcrf.accept(pcrf.take()[-1], avp(c.FILTER_ID, "old")))
    pgw.send(pgw.aar(A, *command_for(INTERNET)))
    pcrf.answer_all(c.SUCCESS, avp(c.FILTER_ID, "new"))
    pgw.send(pgw.aar(A))
    pcrf.answer_all(c.SUCCESS, avp(c.FILTER_ID, "new"))
    assert [answer.text(c.FILTER_ID) for answer in pgw.take()] == ["new", "new"]
