"""A gateway and a server on the rig, for tests that spell out the order of each message."""

from proxy.wire import codes as c
from tests.support.messages import (
    avp,
    info,
)
from tests.support.rig import PCRF, PGW, PROXY, Rig

A, B = f"{PGW};a", f"{PGW};b"
DAY, GOLD = f"{PCRF};day", f"{PGW};gold"
APN = avp(c.CALLED_STATION_ID, "internet")
IMS = f"{PROXY};ims"
TO_IMS = avp(c.CALLED_STATION_ID, "ims")
INVITE = info(None, 0x01)


def linked(rig=None):
    rig = rig or Rig()
    return rig, rig.connect(PGW), rig.connect(PCRF)


def update(pgw, session, number, *avps):
    return pgw.send(pgw.ccr(session, c.UPDATE_REQUEST, number, *avps))


def quiet(rig, pgw, pcrf):
    """Let both peers agree to everything for a while. Returns the requests that each got."""
    at_client, at_server = [], []
    for _ in range(40):
        rig.advance(1)
        for wire, seen in (pgw, at_client), (pcrf, at_server):
            requests = [message for message in wire.take() if message.is_request]
            seen += requests
            wire.send(*map(wire.accept, requests))
    return at_client, at_server


def told(requests, session):
    """What these requests say of the session's groups."""
    return {g: flags for r in requests if r.session == session for g, flags in r.infos.items()}
