"""Many scripted peers around a rig, for the measures of growth."""

from proxy.config.schema import Client, Limits, Server, Timeouts
from proxy.wire import codes as c
from tests.support.messages import (
    REALM,
    Host,
    avp,
    command_for,
    rule,
)
from tests.support.rig import BY_APN, INTERNET, PCRF, PGW, PROXY, Rig

AGENT = "dra.example.net"
CHUNK = 128  # messages, about as many as one read brings
REPEATS = 200


class Network:
    """A server that accepts what it is offered, a gateway, and whichever peers are added."""

    def __init__(self, new_rig=Rig, policy=BY_APN, application=c.GX):
        self.rig = new_rig(
            policy,
            client=(Client(identity="pgw*"), Client(identity=AGENT, agent=True)),
            server=(Server(identity=PCRF, realm=REALM, largest_message=1 << 20),),
            limits=Limits(peers=10_000),
            timeouts=Timeouts(request=100.0, watchdog=3000.0, grace=1.0),
        )
        self.application = application
        self.server, self.client = self.rig.connect(PCRF), self.rig.connect(PGW)
        self.opened = 0

    def send(self, wire, messages):
        for at in range(0, len(messages), CHUNK):
            wire.send(*messages[at : at + CHUNK])

    def serve(self, wire, result=c.SUCCESS, *avps):
        """Until no more requests come. Group AVPs are echoed."""
        while requests := [message for message in wire.inbox if message.is_request]:
            wire.inbox = [message for message in wire.inbox if not message.is_request]
            answer = wire.accept if result == c.SUCCESS else lambda m: wire.answer(m, result)
            self.send(wire, [answer(request, *avps) for request in requests])

    def opening(self, host, *avps, apn="internet"):
        self.opened += 1
        name = f"s{self.opened}"
        avps = avp(c.CALLED_STATION_ID, apn), avp(c.USER_NAME, name), *avps
        if self.application == c.GX:
            return host.ccr(name, c.INITIAL_REQUEST, 0, *avps, host=PCRF)
        return host.aar(name, *avps, host=PCRF)

    def open(self, wire, requests, *assigns):
        for at in range(0, len(requests), CHUNK):
            wire.send(*requests[at : at + CHUNK])
            self.serve(self.server, c.SUCCESS, *assigns)
            assert {answer.result for answer in wire.take()} == {c.SUCCESS}

    def fill(self, count, *avps, assigns=(), wire=None, apn="internet"):
        wire = wire or self.client
        self.open(wire, [self.opening(wire, *avps, apn=apn) for _ in range(count)], *assigns)

    def hosts(self, count, *avps):
        """An agent with this many hosts behind it, and a session of each."""
        agent = self.rig.connect(AGENT)
        self.open(agent, [self.opening(Host(f"h{n}.far"), *avps) for n in range(count)])
        return agent

    def gateways(self, count, *avps):
        wires = [self.rig.connect(f"pgw-{n}") for n in range(count)]
        for wire in wires:
            self.fill(1, *avps, wire=wire)
        return wires

    def command(self, *groups, avps=(), named="s1"):
        self.server.send(
            self.server.rar(named, rule("x"), *avps, *command_for(*groups), host=PROXY)
        )

    def answered(self, result=c.SUCCESS):
        assert [m.result for m in self.server.take() if not m.is_request] == [result]

    def change_all(self, *wires, avps=()):
        """A command to the group of every session, which these peers serve."""
        self.command(INTERNET, avps=avps)
        for wire in wires:
            self.serve(wire)
        self.answered()

    def traffic(self):
        """Ordinary requests, one at a time."""
        for _ in range(REPEATS):
            self.fill(1, apn="other")

    def wait(self, seconds):
        self.rig.advance(seconds, step=0.1)

    def own_groups(self):
        return [f"{PROXY};s{n + 1}" for n in range(self.opened)]
