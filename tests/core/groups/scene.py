"""One client and one server on the rig, with a few sessions: what most group tests start from."""

from collections import Counter

from proxy.config.schema import Client, Server
from proxy.wire import codes as c
from tests.support.messages import CAPABLE, PER_SESSION, REALM, RELEASE, avp, command_for, rule
from tests.support.rig import BY_APN, INTERNET, PCRF, PCRF2, PGW, PROXY, Rig

IMS = f"{PROXY};ims"  # like INTERNET, a group of the proxy's policy
GOLD, SILVER = f"{PCRF};gold", f"{PCRF};silver"  # the server's groups
NORTH, SOUTH = f"{PGW};north", f"{PGW};south"  # the client's groups

ALL = f"{PROXY};all"
BY_APN_AND_ALL = f'{BY_APN}\n[[group]]\nname = "all"'

SLOW = rule("slow")
FILTER = avp(c.FILTER_ID, "slow")
QUIET = 60  # seconds: longer than any retry or grace period


def clients(**settings):
    return (Client(identity="pgw*.example.net", **settings),)


def servers(**settings):
    return tuple(Server(identity=name, realm=REALM, **settings) for name in (PCRF, PCRF2))


def ids(messages):
    return sorted(message.session for message in messages)


class Scene:
    """Opens s0, s1 and so on, each with `asks` in its request and `assigns` in its answer.

    Other keyword arguments are the rig's, with `entries` for the configuration's `application`.
    """

    def __init__(
        self, count=3, application=c.GX, *, aware_server=True, asks=(), assigns=(), **settings
    ):
        self.rig = Rig(application=settings.pop("entries", ()), **settings)
        self.application, self.aware_server = application, aware_server
        self.numbered = application in (c.GX, c.GY)
        self.numbers = Counter()
        self.connect()
        self.sessions = [f"s{n}" for n in range(count)]
        for session in self.sessions:
            self.open(session, *asks, assigns=assigns)

    def connect(self):
        applications = {c.GX, c.GY, c.NASREQ, self.application}
        self.server = self.rig.connect(PCRF, applications=applications)
        self.client = self.rig.connect(PGW, applications=applications)

    # The client's requests, not yet sent

    def opening(self, session, *avps, apn="internet", client=None, host=PCRF):
        avps = avp(c.CALLED_STATION_ID, apn), *avps
        return self._request(c.INITIAL_REQUEST, session, avps, client, host)

    def update(self, session, *avps, client=None, host=PCRF):
        return self._request(c.UPDATE_REQUEST, session, avps, client, host)

    def termination(self, session, *avps, client=None, host=PCRF):
        return self._request(c.TERMINATION_REQUEST, session, avps, client, host)

    # The server's requests, not yet sent

    def rar(self, session, *avps, host=PROXY):
        return self.server.rar(session, *avps, application=self.application, host=host)

    def asr(self, session, *avps, host=PROXY):
        return self.server.asr(session, *avps, application=self.application, host=host)

    def group_rar(self, *avps, groups=(INTERNET,), action=PER_SESSION, named="s0", host=PROXY):
        return self.rar(named, *avps, *command_for(*groups, action=action), host=host)

    def group_release(self, groups=(INTERNET,), action=PER_SESSION, named="s0", host=PROXY):
        command = command_for(*groups, action=action)
        if self.application == c.GX:
            return self.rar(named, RELEASE, *command, host=host)
        return self.asr(named, *command, host=host)

    # Exchanges

    def trip(self, request, *assigns, says=None, result=c.SUCCESS, client=None, server=None):
        """A client's request as the server gets it, and the answer as the client gets it.

        The server accepts what is offered and adds `assigns`, or else it `says` only these AVPs.
        """
        client, server = client or self.client, server or self.server
        client.send(request)
        forwarded = server.one()
        if says is None and self.aware_server and result == c.SUCCESS:
            server.send(server.accept(forwarded, *assigns))
        else:
            server.send(server.answer(forwarded, result, *(says or assigns)))
        return forwarded, client.one()

    def open(self, session, *avps, apn="internet", assigns=(), client=None, server=None, **reply):
        host = (server or self.server).identity
        request = self.opening(session, *avps, apn=apn, client=client, host=host)
        return self.trip(request, *assigns, client=client, server=server, **reply)

    def push(self, request, *avps, result=c.SUCCESS):
        """A server's request as the client gets it, and the answer as the server gets it."""
        self.server.send(request)
        forwarded = self.client.one()
        self.client.send(self.client.answer(forwarded, result, *avps))
        return forwarded, take_answer(self.server)

    def fan_out(self, request, **results):
        """The copies of a server's command, and its answer. `results` are the members' failures."""
        self.server.send(request)
        copies = answer_each(self.client, **results)
        return copies, take_answer(self.server)

    def reached(self, *groups, named="s0"):
        """The sessions that a server's command for these groups reaches."""
        return ids(self.fan_out(self.group_rar(SLOW, groups=groups, named=named))[0])

    def serve(self):
        """The server accepts requests until no more come. Returns them."""
        seen = []
        while requests := self.server.take():
            seen += requests
            reply = self.server.accept if self.aware_server else self.server.answer
            self.server.send(*map(reply, requests))
        return seen

    def is_quiet(self):
        self.rig.advance(QUIET, step=1)
        return self.client.inbox == self.server.inbox == []

    def is_empty(self):
        """Whether, in time, nothing more is sent and nothing is left of any session or group."""
        table = self.rig.table
        return self.is_quiet() and not (table.sessions or table.groups or self.rig.stored_sessions)

    def _request(self, kind, session, avps, client, host):
        client, where = client or self.client, {"application": self.application, "host": host}
        if not self.numbered:
            build = client.str if kind == c.TERMINATION_REQUEST else client.aar
            return build(session, *avps, **where)
        self.numbers[session] += 1
        return client.ccr(session, kind, self.numbers[session] - 1, *avps, **where)


def answer_each(wire, **results):
    """Answers requests until no more come: 2001, or the session's result, or its list of AVPs."""
    seen = []
    while requests := [message for message in wire.inbox if message.is_request]:
        wire.inbox = [message for message in wire.inbox if not message.is_request]
        seen += requests
        for request in requests:
            result = results.get(request.session, c.SUCCESS)
            wire.send(wire.answer(request, *(result if isinstance(result, list) else [result])))
    return seen


def take_answer(wire):
    """The one answer in the inbox. Requests stay there."""
    [answer] = [message for message in wire.inbox if not message.is_request]
    wire.inbox.remove(answer)
    return answer


def limited(wire, request, *failed):
    """A group-aware peer's answer to a group command that has failed for these sessions."""
    listed = avp(c.FAILED_AVP, [avp(c.SESSION_ID, session) for session in failed])
    return wire.answer(request, c.LIMITED_SUCCESS, listed, *infos_of(request))


def infos_of(message):
    return [CAPABLE, *[a for a in message.avps if a.key == c.SESSION_GROUP_INFO]]
