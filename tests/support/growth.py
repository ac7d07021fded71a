"""How the core's work grows with each thing that peers can have many of.

Each dimension sets a rig up for a size, and returns what is to be measured. The benchmark times
that, and the tests count its lines.
"""

from typing import NamedTuple

from proxy.config.schema import Client, Limits, Server, Timeouts
from proxy.wire import codes as c
from tests.support.messages import (
    CAPABLE,
    DELETE,
    PER_GROUP,
    REALM,
    Host,
    avp,
    command_for,
    info,
    rule,
)
from tests.support.rig import BY_APN, INTERNET, PCRF, PGW, PGW2, PROXY, Rig

LINEAR, FLAT = 15, 1.5  # the most that ten times the size may cost
AGENT = "dra.example.net"
GOLD = f"{PCRF};gold"
AWARE = CAPABLE, info(None, 0x01)
OWN_GROUP_EACH = f'{BY_APN}\n[[group]]\nname = "{{User-Name}}"'
CHUNK = 128  # messages, about as many as one read brings
REPEATS = 200


class Dimension(NamedTuple):
    name: str
    size: int  # the benchmark's N
    bound: float
    prepare: object


DIMENSIONS = []


def dimension(size, bound):
    def register(prepare):
        DIMENSIONS.append(Dimension(prepare.__doc__, size, bound, prepare))
        return prepare

    return register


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

    def traffic(self):
        """Ordinary requests, one at a time."""
        for _ in range(REPEATS):
            self.fill(1, apn="other")

    def wait(self, seconds):
        self.rig.advance(seconds, step=0.1)

    def own_groups(self):
        return [f"{PROXY};s{n + 1}" for n in range(self.opened)]


@dimension(1500, LINEAR)
def groups_refused(new_rig, size):
    """groups: in a command that is refused"""
    net = Network(new_rig)
    groups = command_for(*[f"g{n}" for n in range(size)])
    request = net.client.ccr("none", c.UPDATE_REQUEST, 1, *groups)
    return lambda: net.client.ask(request)


@dimension(300, LINEAR)
def groups_passed_on(new_rig, size):
    """groups: in a command for a gateway that knows them"""
    net = Network(new_rig, OWN_GROUP_EACH)
    net.fill(size, *AWARE)

    def act():
        net.command(*net.own_groups())
        assert len(net.client.inbox) == 1
        net.serve(net.client)
        net.answered()

    return act


@dimension(300, LINEAR)
def groups_terminated(new_rig, size):
    """groups: each with a merged termination"""
    net = Network(new_rig, OWN_GROUP_EACH, c.NASREQ)
    net.fill(size)

    def act():
        named = command_for(*net.own_groups(), action=PER_GROUP)
        net.server.send(net.server.asr("s1", *named, host=PROXY))
        net.serve(net.client)
        net.send(net.client, [net.client.str(f"s{n + 1}") for n in range(size)])
        net.serve(net.server)
        assert not net.rig.table.sessions

    return act


@dimension(5000, LINEAR)
def cohorts_deleted(new_rig, size):
    """cohorts: in a group that is deleted"""
    net = Network(new_rig, OWN_GROUP_EACH)
    net.fill(size, assigns=[info(GOLD)])

    def act():
        net.server.send(net.server.rar("s1", rule("x"), info(GOLD, DELETE), host=PGW))
        assert GOLD.encode() not in net.rig.table.groups

    return act


@dimension(5000, LINEAR)
def cohorts_commanded(new_rig, size):
    """cohorts: in a group that gets a command"""
    net = Network(new_rig, OWN_GROUP_EACH)
    net.fill(size)

    def act():
        net.command(INTERNET)
        net.serve(net.client)
        net.answered()

    return act


def _restart(net, wire):
    wire.drop()
    wire = net.rig.connect(wire.identity, origin_state=net.opened + 2)
    for _ in range(4):
        net.wait(0.2)
        net.serve(wire, c.UNKNOWN_SESSION_ID)
        net.serve(net.server)
    return wire


@dimension(5000, LINEAR)
def cohorts_restarted(new_rig, size):
    """cohorts: of a gateway that restarts"""
    net = Network(new_rig, OWN_GROUP_EACH)
    net.fill(size)
    net.rig.advance(200, step=200)

    def act():
        _restart(net, net.client)
        assert not net.rig.table.sessions

    return act


@dimension(5000, FLAT)
def cohorts_of_others(new_rig, size):
    """cohorts: of others, as a small gateway reconnects"""
    net = Network(new_rig, OWN_GROUP_EACH)
    net.fill(size)
    wires = net.gateways(20)

    def act():
        for wire in wires:
            wire.drop()
            net.rig.connect(wire.identity, origin_state=2)

    return act


@dimension(500, FLAT)
def hosts_away(new_rig, size):
    """hosts: away with audits due, beside requests"""
    net = Network(new_rig)
    net.hosts(size).drop()
    net.wait(2)
    assert len(net.rig.core.reconciler.waiting) == size
    return net.traffic


@dimension(400, LINEAR)
def hosts_commanded(new_rig, size):
    """hosts: behind an agent, that get one command"""
    net = Network(new_rig)
    agent = net.hosts(size, *AWARE)

    def act():
        net.command(INTERNET)
        net.serve(agent)
        net.answered()

    return act


@dimension(400, LINEAR)
def hosts_serving(new_rig, size):
    """hosts: behind a server, each new"""
    net = Network(new_rig)

    def act():
        for n in range(size):
            net.client.send(net.opening(net.client))
            net.server.send(Host(f"node{n}.far").answer(net.server.one()))

    return act


@dimension(400, LINEAR)
def peers_commanded(new_rig, size):
    """peers: that get one command whole"""
    net = Network(new_rig)
    wires = net.gateways(size, *AWARE)

    def act():
        net.command(INTERNET)
        for wire in wires:
            net.serve(wire)
        net.answered()

    return act


@dimension(400, FLAT)
def peers_through(new_rig, size):
    """peers: through with a command, beside requests"""
    net = Network(new_rig)
    wires = net.gateways(size)
    net.command(INTERNET)
    for wire in wires[1:]:
        net.serve(wire)
    assert net.rig.core.operations.running
    return net.traffic


@dimension(400, FLAT)
def peers_silent(new_rig, size):
    """peers: yet to answer a command, beside requests"""
    net = Network(new_rig)
    net.gateways(size, *AWARE)
    net.command(INTERNET)
    return net.traffic


@dimension(10_000, LINEAR)
def members(new_rig, size):
    """members: that get a copy"""
    net = Network(new_rig)
    net.fill(size)

    def act():
        net.command(INTERNET)
        net.serve(net.client)
        net.answered()

    return act


@dimension(10_000, LINEAR)
def members_whole(new_rig, size):
    """members: at a gateway that gets the command whole"""
    net = Network(new_rig)
    net.fill(size, *AWARE)

    def act():
        net.command(INTERNET)
        assert len(net.client.inbox) == 1
        net.serve(net.client)
        net.answered()

    return act


@dimension(2000, LINEAR)
def members_failing(new_rig, size):
    """members: that fail, and leave the group"""
    net = Network(new_rig)
    net.fill(size)
    other = net.rig.connect(PGW2)
    net.fill(1, wire=other)

    def act():
        net.command(INTERNET)
        net.serve(other)
        net.serve(net.client, c.UNABLE_TO_COMPLY)
        net.answered(c.LIMITED_SUCCESS)

    return act


def _leave_opening(net, size):
    net.send(net.client, [net.opening(net.client) for _ in range(size)])
    assert len(net.server.take()) == size
    net.wait(0.1)
    net.rig.core.tracker.offers.in_flight.mark()  # as the ticks do once there are many


def _small_commands(new_rig, size, group):
    net = Network(new_rig)
    net.fill(1, apn="small", assigns=[info(GOLD)])
    _leave_opening(net, size)

    def act():
        for _ in range(REPEATS // 2):
            net.command(group)
            assert len(net.client.inbox) == 1
            net.serve(net.client)

    return act


@dimension(2000, FLAT)
def pending_beside_own_group(new_rig, size):
    """pending: beside commands to a policy's group"""
    return _small_commands(new_rig, size, f"{PROXY};small")


@dimension(2000, FLAT)
def pending_beside_servers_group(new_rig, size):
    """pending: beside commands to a server's group"""
    return _small_commands(new_rig, size, GOLD)


@dimension(2000, LINEAR)
def pending_lost(new_rig, size):
    """pending: on a link that is lost"""
    net = Network(new_rig)
    _leave_opening(net, size)

    def act():
        net.server.drop()
        assert len(net.client.take()) == size

    return act


@dimension(20, FLAT)
def commands_waiting(new_rig, size):
    """commands: at a silent gateway, beside requests"""
    net = Network(new_rig, OWN_GROUP_EACH)
    net.fill(size, wire=net.rig.connect(PGW2))
    for group in net.own_groups():
        net.command(group)
    assert len(net.rig.core.operations.running) == size
    return net.traffic


@dimension(50_000, LINEAR)
def message_size(new_rig, size):
    """message size: of a command to 100 hosts"""
    net = Network(new_rig)
    agent = net.hosts(100)

    def act():
        net.command(INTERNET, avps=[avp(9999, bytearray(992), 0)] * (size // 1000))
        net.serve(agent)
        net.answered()

    return act


class Metered:
    """Stands in for a rig's core, and gives each call to the meter."""

    def __init__(self, target, meter):
        self._target, self.meter = target, meter

    def __getattr__(self, name):
        found = getattr(self._target, name)
        if name == "peers":
            return Metered(found, self.meter)
        if not callable(found):
            return found

        def metered(*arguments, **named):
            result = self.meter.add(lambda: found(*arguments, **named))
            if name == "take_output":
                self.meter.end_turn()
            return result

        return metered


class Meter:
    """Subclasses say what a call costs."""

    total = 0
    longest = 0  # turn of the event loop, for which other traffic has to wait
    _turn = 0

    def end_turn(self):
        self.longest, self._turn = max(self.longest, self._turn), 0

    def add(self, call):
        result, cost = self.cost_of(call)
        self.total += cost
        self._turn += cost
        return result

    def cost_of(self, call):
        raise NotImplementedError


def measure(dimension, size, meter, new_rig=Rig):
    rigs = []

    def keep(*arguments, **keywords):
        rigs.append(new_rig(*arguments, **keywords))
        return rigs[0]

    act = dimension.prepare(keep, size)
    rigs[0].core = Metered(rigs[0].core, meter)
    act()
    rigs[0].table.close()
    return meter
