"""How the core's work grows with each thing that peers can have many of.

Each dimension sets a rig up for a size, and returns what is to be measured. The benchmark times
that, and the tests count its lines.
"""

from typing import NamedTuple

from proxy.wire import codes as c
from tests.support import network
from tests.support.messages import (
    CAPABLE,
    DELETE,
    PER_GROUP,
    Host,
    avp,
    command_for,
    info,
    rule,
)
from tests.support.network import Network
from tests.support.rig import BY_APN, INTERNET, PCRF, PGW, PGW2, PROXY

LINEAR, FLAT = 15, 1.5  # the most that ten times the size may cost
GOLD = f"{PCRF};gold"
AWARE = CAPABLE, info(None, 0x01)
OWN_GROUP_EACH = f'{BY_APN}\n[[group]]\nname = "{{User-Name}}"'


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
    return lambda: net.change_all(net.client)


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
    return lambda: net.change_all(agent)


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
    return lambda: net.change_all(*wires)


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
    return lambda: net.change_all(net.client)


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
        for _ in range(network.REPEATS // 2):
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
    return lambda: net.change_all(agent, avps=[avp(9999, bytearray(992), 0)] * (size // 1000))
