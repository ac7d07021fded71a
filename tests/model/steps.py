"""The steps that a history is made of. One that has nothing to act on does nothing."""

from proxy.wire import codes as c
from tests.model.applications import ACCOUNT, END, UPDATE
from tests.model.node import Mood
from tests.model.server import PUSH, RELEASE
from tests.model.traits import Trait
from tests.model.world import RULES
from tests.support.messages import ALL_GROUPS, DELETE, JOIN, LEAVE, PER_GROUP, PER_SESSION, avp
from tests.support.rig import PROXY

MAX_SESSIONS = 5
APNS = ("internet", "internet", "ims")
RATS = (1000, 1004)
ACTIONS = (ALL_GROUPS, PER_GROUP, PER_SESSION)
INVITE = {None: 0x01}


def _one_of(world, options):
    """Zero or one of them, to loop over."""
    return [world.choose(options)] if options else []


def _idle_session(world, aware=False):
    clients = [client for client in world.clients if client.aware or not aware]
    return _one_of(world, [(client, s) for client in clients for s in client.idle()])


def _served_session(world, aware=False):
    servers = [server for server in world.servers if server.aware or not aware]
    return _one_of(world, [(server, s) for server in servers for s in server.sessions.values()])


def _some_groups(world, node, session):
    """One of the session's groups, and now and then any other."""
    groups = {world.choose(sorted(session.groups))}
    if world.chance(3):
        groups.add(world.choose(node.known_groups()))
    return sorted(groups)


def _own_group(world, client):
    return f"{client.identity};{world.choose(['gold', 'gold', 'card'])}"


# The network


def deliver(world):
    """A few messages, each from any queue."""
    for _ in range(world.choose([1, 1, 2, 3, 5])):
        moves = [(node.read, ()) for node in world.nodes if node.inbox]
        moves += [(world.pass_to_proxy, (node,)) for node in world.nodes if node.outbox]
        for move, arguments in _one_of(world, moves):
            move(*arguments)


def deliver_on_one_link(world):
    for node in _one_of(world, [node for node in world.nodes if node.inbox or node.outbox]):
        while node.inbox:
            node.read()
        while node.outbox:
            world.pass_to_proxy(node)


def deliver_all(world):
    world.drain()


def tick(world):
    world.wait(world.choose([0.2, 0.2, 1]))


def reconnect(world):
    for link in _one_of(world, [link for link in world.links if not link.wire]):
        world.connect(link)


def retry(world):
    world.choose(world.nodes).retry()


# Clients


def open_session(world):
    if sum(len(client.sessions) for client in world.clients) < MAX_SESSIONS:
        client, infos = world.choose(world.clients), {}
        if client.aware:
            own = {_own_group(world, client): JOIN}
            infos = world.choose([own, own | INVITE, own | INVITE, INVITE, {}])
        server = world.choose([None, *[server.identity for server in world.servers]])
        client.open(world.choose(APNS), world.choose(RATS), server, infos)


def update(world):
    for client, session in _idle_session(world):
        client.update(session, {}, *[avp(c.RAT_TYPE, world.choose(RATS))] * world.chance(2))


def end(world):
    for client, session in _idle_session(world):
        world.direct.given_up.add(session.id)
        client.end(session)


def end_early(world):
    sessions = [(client, s) for client in world.clients for s in client.sessions.values()]
    opening = [(client, s) for client, s in sessions if not s.server and not s.ending]
    for client, session in _one_of(world, opening):
        world.direct.given_up.add(session.id)
        client.end_early(session)


def end_late(world):
    for client, session in _idle_session(world):
        world.note(client, "drops", session.id)
        client.drop(session)


def account(world):
    for client, session in _idle_session(world):
        client.account(session)


def client_regroups(world):
    for client, session in _idle_session(world, aware=True):
        changes = [{_own_group(world, client): JOIN}, {None: 0}]
        changes += [{group: LEAVE} for group in session.groups]  # also those that it may not
        changes += [{g: DELETE} for g in session.groups if g.startswith(client.identity)]
        client.update(session, world.choose(changes))


def client_commands(world, kinds=(UPDATE, END)):
    for client, session in _idle_session(world, aware=True):
        groups = _some_groups(world, client, session) if session.groups else []
        if client.may_command(groups):
            client.command(world.choose(kinds), groups, world.choose(ACTIONS))


def account_for_group(world):
    client_commands(world, [ACCOUNT])


# The P-CSCF


def call(world):
    served = {address for server in world.servers for address in server.calls.held()}
    bearers = [s for client in world.clients for s in client.sessions.values() if s.server]
    for bearer in _one_of(world, [s for s in bearers if s.address in served]):
        homes = [server for server in world.servers if bearer.address in server.calls.held()]
        if len(homes) > 1:  # after a failover, the one that has answered is the UE's
            homes = [server for server in homes if server.identity == bearer.server.lower()]
        if homes and len(world.pcscf.sessions) < MAX_SESSIONS:
            world.pcscf.open(bearer, homes[0])


def change_call(world):
    for each in _one_of(world, world.pcscf.idle()):
        world.choose([world.pcscf.update, world.pcscf.end])(each)


def abort_calls(world):
    world.choose(world.servers).calls.abort()


# Servers


def server_commands_one(world):
    for server, session in _served_session(world):
        server.send_single(world.choose([PUSH, PUSH, PUSH, RELEASE]), session)


def server_regroups(world):
    for server, session in _served_session(world, aware=True):
        for group, control in _one_of(world, server.changes_for(session)):
            server.regroup(session, group, control, world.app.pushes and world.chance(2))


def server_commands(world):
    for server, session in _served_session(world, aware=True):
        if session.groups:
            kind, action = world.choose([PUSH, PUSH, RELEASE]), world.choose(ACTIONS)
            host = world.choose([PROXY, None, session.client])
            server.command(kind, _some_groups(world, server, session), action, session, host)


# The operator


def operator_commands(world):
    world.operator.command(world.choose(APNS), terminates=world.chance(2))


def operator_refreshes(world):
    world.operator.refresh(world.choose(APNS))


def operator_overrides(world):
    cap = world.choose([0, 1, 3, 20])
    rules = ["block", "divert"][: world.choose([0, 1, 2] if cap else [1, 2])]
    world.operator.override(world.choose(APNS + RATS), cap, rules, world.choose([0, 0, 2]))


def operator_restores(world):
    world.operator.restore()


def operator_deletes(world):
    world.operator.delete(world.choose(APNS + RATS))


def operator_regroups(world):
    if world.chance(2):
        reload(world)
    world.operator.regroup()


# Faults


def _read_in_a_mood(world, moods):
    asked = [node for node in world.nodes if any(f.message.is_request for f in node.inbox)]
    for node in _one_of(world, asked):
        while not node.inbox[0].message.is_request:
            node.read()
        node.read(world.choose(moods))


def refuse(world):
    _read_in_a_mood(world, [Mood.UNABLE, Mood.BUSY, Mood.RACING, Mood.PARTLY])


def fall_back(world):
    _read_in_a_mood(world, [Mood.SINGLY])


def lose_session(world):
    for node, session in world.choose([_idle_session, _served_session])(world):
        world.note(node, "loses", session.id)
        node.lose(session)


def time_out(world):
    world.wait(world.choose([3, 6, 6, 12, 61]))


def duplicate(world):
    pending = [(node, t) for node in world.nodes for t in node.pending.values()]
    for node, transaction in _one_of(world, pending):
        node.retransmit(transaction)


def _return(world, links, one_in):
    """All but one in so many."""
    for link in links:
        if not world.chance(one_in):
            world.connect(link)


def drop_link(world):
    for link in _one_of(world, [link for link in world.links if link.wire]):
        world.drop(link)
        _return(world, [link], 2)


def restart_client(world):
    client = world.choose(world.clients)
    world.restart(client)
    _return(world, client.links, 4)


def restart_server(world):
    server = world.choose(world.servers)
    world.restart(server)
    _return(world, server.links, 4)


def change_origin_state(world):
    node = world.choose(world.nodes)
    world.drop(*node.links)
    world.note(node, "changes its Origin-State-Id")
    node.origin_state += world.choose([1, 100])
    _return(world, node.links, 4)


def reload(world):
    world.reload(world.choose(list(RULES)))


def crash(world):
    world.crash()
    _return(world, world.links, 4)


def stop(world):
    world.wind_down()
    for _ in range(world.choose([0, 2, 5])):
        world.choose([deliver, deliver_on_one_link, deliver_all, end, server_commands_one])(world)
    world.stop()
    _return(world, world.links, 4)


def break_store(world):
    world.break_store()


def mend_store(world):
    world.mend_store()


# Each step is listed as often as it should be drawn.
NETWORK = [deliver] * 10 + [deliver_on_one_link] * 5 + [deliver_all, tick, tick, reconnect, retry]
CLIENTS = [open_session, open_session, update, update, end, client_regroups, client_commands]
SERVERS = [server_commands_one, server_regroups, server_commands, server_commands]
FAULTS = [refuse, refuse, fall_back, lose_session, time_out, duplicate, drop_link, reload, crash]
GROUP_COMMANDS = {client_commands, server_commands, account_for_group}
BY_TRAIT = {
    Trait.POOL: [drop_link],
    Trait.TWO_LINKS: [drop_link],
    Trait.SMALL_LIMITS: [server_commands, refuse],
    Trait.CLIENT_RESTARTS: [restart_client],
    Trait.SERVER_RESTARTS: [restart_server],
    Trait.REUSED_IDS: [restart_client, open_session],
    Trait.CLOCK_STATE: [change_origin_state],
    Trait.OPERATOR: [operator_commands, operator_commands, operator_deletes, operator_regroups],
    Trait.OVERRIDES: [operator_overrides] * 2 + [operator_restores, operator_refreshes],
    Trait.RX: [call, call, change_call, abort_calls],
    Trait.ACCOUNTING: [account, account_for_group],
    Trait.STOPS: [stop],
    Trait.STORE_FAILS: [break_store, break_store, mend_store],
    Trait.EARLY_ENDS: [end_early, end_early, open_session],
    Trait.LATE_ENDS: [end_late],
}


def special(traits):
    """The lists of steps that these traits add."""
    return [listed for trait, listed in BY_TRAIT.items() if trait in traits]


def allowed(traits, listed):
    banned = GROUP_COMMANDS if Trait.NO_COMMANDS in traits else set()
    if traits & {Trait.HIDE_CLIENTS, Trait.HIDE_SERVERS}:
        # The End-to-End ids that hiding gives are not stored, so a retransmission gets a new one.
        banned = banned | {crash, stop}
    return [step for step in listed if step not in banned] or [tick]
