"""AVPs that are marked as one subscriber's, and the check that no other's message has them."""

import re

from proxy.wire import codes as c
from tests.model.transcript import require
from tests.support.messages import avp

CHARGEABLE_USER_IDENTITY, UNKNOWN = 89, 60_001
_MARK = re.compile(rb"<of ([^>]+)>")


def name(session):
    return avp(c.USER_NAME, f"<of {session}>")


def personal(session):
    """What the proxy knows to be personal."""
    return [name(session), avp(CHARGEABLE_USER_IDENTITY, f"<of {session}>")]


def private(session):
    """The same, and an AVP that it cannot know."""
    return [*personal(session), avp(UNKNOWN, f"<of {session}>", 0)]


def check(message):
    owners = set(_MARK.findall(b" ".join([each.data for each in message.avps])))
    if others := owners - {message.get(c.SESSION_ID)}:
        require(False, "nothing crosses", f"a message for {message.session} has AVPs of {others}")
