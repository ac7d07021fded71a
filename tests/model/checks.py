"""What must hold once traffic is quiet."""

from collections import Counter

from proxy.core.sessions import State
from proxy.wire import codes as c
from tests.model import applications as apps
from tests.model import excuses
from tests.model.ledger import DUPLICATE_WINDOW
from tests.model.server import PROMPT
from tests.model.steps import APNS
from tests.model.traits import Trait
from tests.model.transcript import require
from tests.model.world import ORIGINALS
from tests.support.messages import Msg
from tests.support.rig import PROXY

LATE_TERMINATION_WINDOW = 86_400
_LASTING = b"node", b"peer:", b"serves:", b"ids:", b"override:"  # they outlive the sessions


def check_at_rest(world):
    world.note("--- no more faults")
    world.rest()
    _touch_lost_sessions(world)
    _check_answers(world)
    _check_sessions(world)
    if world.pcscf:
        world.pcscf.check_bindings()
    _check_groups(world)
    _check_wanted_groups(world)
    _check_commands(world)
    _check_policy(world)
    world.operator.check()
    if not world.ledger.commands:
        world.direct.check_sessions(world)
    if Trait.OVERRIDES in world.traits:
        world.operator.check_overrides()
        world.operator.restore(every=True)
        world.rest()
        world.operator.check_overrides()
    world.note("--- the clients end every session")
    for client in world.clients:
        for session in client.idle():
            client.end(session)
    world.rest()
    _check_answers(world)
    _check_sessions(world)
    _check_usage(world)
    if not world.ledger.commands:
        world.direct.check_usage(world.ledger)
    world.wait(DUPLICATE_WINDOW)
    ended = world.rig.core.tracker.ended
    if ended.unreported.entries or ended.unterminated.entries:
        world.wait(LATE_TERMINATION_WINDOW)
    _check_nothing_left(world)


def _touch_lost_sessions(world):
    """Nobody can know of a silent loss until the side that still has the session uses it."""
    served = {session for server in world.servers for session in server.sessions}
    lost = world.ledger.lost | (world.ledger.ignored - served)  # such a client has been told
    lost |= excuses.calls_that_crossed_a_refusal(world.pcscf) if world.pcscf else set()
    for client in world.clients:
        for session in client.idle():
            if session.id in lost:
                client.update(session)
    for server in world.servers:
        for session in server.sessions.values():
            if session.id in lost:
                server.send_single(PROMPT, session)
        server.calls.abort(lost)
    _refresh_calls(world, lost)
    if lost:
        world.rest()
    held = {session for node in world.nodes for session in node.sessions}
    if (lost - held) & world.rig.sessions():  # both have lost it
        parts = 2 if world.pcscf else 1  # a call that is silent for all that time is forgotten
        for _ in range(parts):
            world.wait(world.rig.config.timeouts.idle / parts + 1)
            _refresh_calls(world, held)
            world.rest()


def _refresh_calls(world, names):
    for call in world.pcscf.idle() if world.pcscf else ():
        if call.id in names:
            world.pcscf.update(call)


def _check_answers(world):
    for node in world.nodes:
        unanswered = [f"{end_to_end:x}" for end_to_end in node.unanswered()]
        require(not unanswered, "one answer", f"{node} has had none for {unanswered}")


def _check_sessions(world):
    clients, servers = (
        sorted(session for node in side for session in node.sessions)
        for side in (world.clients, world.servers)
    )
    if world.pcscf:
        clients = sorted([*clients, *world.pcscf.sessions])
        servers = sorted(servers + [n for each in world.servers for n in each.calls.addresses])
    proxy = sorted(session.decode() for session in world.rig.table.sessions)
    same = clients == servers == proxy == sorted(world.rig.sessions())
    require(same, "same sessions", f"clients {clients}, proxy {proxy}, servers {servers}")


def _check_groups(world):
    for view, side in ("client", world.clients), ("server", world.servers):
        for node in side:
            for session in node.sessions.values():
                own, proxy = sorted(session.groups), sorted(world.rig.groups(session.id, view))
                if own == proxy:
                    continue
                detail = f"{node} has {session.id} in {own}, the proxy in {proxy}"
                excused = excuses.unheard_changes(world.ledger, session) if view == "server" else ()
                require((set(own) ^ set(proxy)).issubset(excused), "same groups", detail)


def _check_wanted_groups(world):
    for client in world.clients:
        for session in client.sessions.values():
            wrong = {f"{PROXY};{apn}" for apn in APNS if apn != session.apn}
            wrong &= world.rig.groups(session.id, "wanted")
            require(not wrong, "same groups", f"the policy wants {session.id} in {wrong}")


def _check_commands(world):
    ledger, clients = world.ledger, [client.identity for client in world.clients]
    for tag, session in sorted(ledger.reached):
        command = ledger.commands[tag]
        host = (command.text(c.DESTINATION_HOST) or "").lower()
        by_client = command.text(c.ORIGIN_HOST).lower() in clients
        in_scope = host not in clients or session.startswith(host)
        named = {group for each in command.infos for group in [each, *ORIGINALS.get(each, ())]}
        known = ledger.joined | ledger.asked_for if by_client else ledger.joined
        joined = any((session, group) in known for group in named)
        if world.translation and any(group.endswith(";gold") for group in named):
            named.add(f"{PROXY};premium")  # as it was offered
        joined = joined or excuses.offer_went_unanswered(ledger, session, named)
        require(in_scope and joined, "only members", f"command {tag} ran for {session}")
    for server in world.servers:
        for session in server.sessions.values():
            missed = session.released and session.id not in ledger.ignored
            missed = missed and not excuses.unheard_changes(ledger, session) & session.released_in
            require(not missed, "commands arrive", f"{session.id} was not released")


def _check_policy(world):
    held = {s.id: s.policy for client in world.clients for s in client.sessions.values()}
    for server in world.servers:
        for session in server.sessions.values():
            policy = held[session.id]
            detail = f"{session.id} has policy {policy}, and {session.policy} was sent last"
            fine = (
                policy >= session.policy
                or excuses.policy_was_lost(world.ledger, session)
                or excuses.policy_was_repeated(session, policy)
                or excuses.unheard_changes(world.ledger, session).intersection(session.pushed_to)
                or policy in excuses.commands_that_overtook(world.ledger, session)
            )
            require(fine, "latest policy", detail)


def _check_usage(world):
    ledger = world.ledger
    logged = Counter(
        number
        for entry in world.rig.rejected_usage
        for number in apps.reports_in(Msg.decode(entry.message))
    )
    for number in ledger.reports:
        if ledger.arrivals[number]:
            fine = (
                not logged[number]
                or excuses.a_copy_went_unanswered(ledger, number)
                or excuses.report_was_replayed(ledger, number)
            )
            require(fine, "usage", f"report {number} was accepted, and is in the log too")
        elif number not in ledger.abandoned:
            require(logged[number], "usage", f"report {number} is lost")


def _check_nothing_left(world):
    rig = world.rig
    core = rig.core
    tracker, followups = core.tracker, core.operations.followups
    flights = tracker.offers.in_flight
    tables = {
        "sessions": rig.table.sessions,
        "sessions by state": rig.table.count(State),
        "cohorts": rig.table.cohorts,
        "groups": rig.table.groups,
        "listed groups": rig.table.listed,
        "lost updates": tracker.work.lost_updates,
        "timers": len(tracker.timers),
        "hosts in use": rig.table.by_name,
        "assignments in flight": flights.by_session or flights.by_group or flights.by_server,
        "commands that wait for them": flights.watchers,
        "places": core.operations.places.taken or core.operations.places.queues,
        "shares": [
            hop.name
            for hop in core.forwarder.router.hops.values()
            if any((hop.sessions, hop.groups, hop.commands, hop.merges, hop.unanswered_bytes))
        ],
        "withheld groups": tracker.offers.withheld,
        "deletions": tracker.deletions.unsent,
        "send queues": [t for t in (tracker.to_client, tracker.to_server) if t.queues],
        "backlogs": tracker.to_client.backlogs | tracker.to_server.backlogs,
        "work": core.reconciler.waiting,
        "commands": core.operations.running,
        "follow-ups": followups.running or followups.expected or followups.held,
        "pending requests": core.forwarder.pending(),
        "windows": [e.host for e in tracker.endpoints.all.values() if e.pace.in_flight],
        "stored sessions": rig.stored_sessions,
        "stored entries": [key for key in rig.stored_entries if not key.startswith(_LASTING)],
    }
    left = {name: content for name, content in tables.items() if content}
    require(not left, "nothing left", left)
