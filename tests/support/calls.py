"""Gx sessions and the calls that rest on them, between two PCRFs."""

from ipaddress import ip_address, ip_network

from proxy.config.schema import Client
from proxy.wire import codes as c
from tests.support.messages import avp
from tests.support.rig import PCRF, PCRF2, PGW, Rig

AF = "pcscf.example.net"
BOTH = (c.GX, c.RX)
CLIENTS = (Client(identity="pgw*.example.net"), Client(identity=AF))


def address(text):
    return avp(c.FRAMED_IP_ADDRESS, ip_address(text).packed)


def prefix(text):
    network = ip_network(text)
    packed = network.network_address.packed[: (network.prefixlen + 7) // 8]
    return avp(c.FRAMED_IPV6_PREFIX, bytes([0, network.prefixlen]) + packed)


def identity(data, kind=1):
    """An IMSI, unless `kind` is 0 for an MSISDN or 2 for a SIP URI."""
    members = [avp(c.SUBSCRIPTION_ID_TYPE, kind), avp(c.SUBSCRIPTION_ID_DATA, data)]
    return avp(c.SUBSCRIPTION_ID, members)


def apn(name):
    return avp(c.CALLED_STATION_ID, name)


def aar(af, session, *avps, **where):
    return af.request(c.AA, c.RX, session, *avps, **where)


class PcrfRig(Rig):
    serves = (c.RX,)


class Network:
    """Keyword arguments are the rig's."""

    def __init__(self, *policy, **settings):
        self.rig = PcrfRig(*policy, **{"client": CLIENTS} | settings)
        self.connect()

    def connect(self):
        self.pcrfs = [self.rig.connect(name, applications=BOTH) for name in (PCRF, PCRF2)]
        self.pgw = self.rig.connect(PGW, applications=[c.GX])
        self.af = self.rig.connect(AF, applications=[c.RX])

    def through(self, client, request, *avps):
        """The position of the PCRF that has got and accepted it, or else the proxy's answer."""
        client.send(request)
        for position, pcrf in enumerate(self.pcrfs):
            if pcrf.inbox:
                self.seen = pcrf.one()
                pcrf.send(pcrf.answer(self.seen, c.SUCCESS, *avps))
                self.answer = client.one()
                return position
        return client.one()

    def attach(self, session, *avps, at=None, pgw=None):
        pgw, host = pgw or self.pgw, None if at is None else self.pcrfs[at].identity
        return self.through(pgw, pgw.ccr(session, c.INITIAL_REQUEST, 0, *avps, host=host))

    def detach(self, session, number=1):
        return self.through(self.pgw, self.pgw.ccr(session, c.TERMINATION_REQUEST, number))

    def call(self, session, *avps, **where):
        return self.through(self.af, aar(self.af, session, *avps, **where))

    def hang_up(self, session):
        return self.through(self.af, self.af.str(session, application=c.RX))
