"""What the operator can look at: the node, its peers, its groups and its sessions."""

import os
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Final

from proxy import build
from proxy.core.entrance import Core
from proxy.core.groups.operations import summary
from proxy.core.peers import Peer
from proxy.core.relay import SLICE, Capability, Endpoint, Hop
from proxy.core.sessions import Session, membership, numbering, states
from proxy.core.sessions.session import SessionEnds
from proxy.daemon.control import names, overrides
from proxy.daemon.control.names import text
from proxy.daemon.control.slices import slices, snapshot
from proxy.daemon.handler import ControlError, Item, Reply
from proxy.daemon.running import Running, is_anothers, peer_state
from proxy.policy import facts, subscriber, ue
from proxy.wire import codes, group_avps
from proxy.wire.overload_avps import HOST, IDLE

MAX_SORTED: Final = 2000  # sorting cannot be done in slices


class Views:
    def __init__(self, running: Running, regrouping: Callable[[], Item | None]) -> None:
        self._running = running
        self._regrouping = regrouping

    @property
    def _core(self) -> Core:
        return self._running.serving().core

    async def status(self) -> Reply:
        running = self._running
        problems = running.problems()
        status: Item = {
            "identity": running.config.identity,
            "cluster": running.config.cluster and running.config.cluster.lower(),
            "version": build.VERSION,
            "pid": os.getpid(),
            "phase": running.phase,
            "standby_current": running.is_current_standby(),
            "uptime": round(time.time() - running.started, 3),
            "ready": not problems,
            "problems": problems,
            "config": running.config_name,
            "policy": running.policy.digest,
            "rules": list(dict.fromkeys(rule.name for rule in running.policy.rules)),
            "routes": {route.name: route.hits for route in running.policy.routes.each},
            "rewrites": {each.name: each.hits for each in running.policy.rewrites.each},
            "reloaded": round(running.reloaded, 3),
            "reload_problems": running.reload_problems,
            "needs_restart": running.needs_restart,
        }
        if running.shell is not None:
            # A group whose last session has just ended is not counted.
            running.change(lambda core: core.tracker.table.reap(4 * SLICE))
            status |= _counts(self._core) | {"regrouping": self._regrouping()}
        yield [status]

    async def peers(self) -> Reply:
        for items in slices(_peers(self._core)):
            yield items

    async def groups(self) -> Reply:
        core = self._core
        listed = core.tracker.table.listed
        ids = sorted(listed) if len(listed) <= MAX_SORTED else snapshot(listed)
        for items in slices(row for group in ids for row in _group(core, group)):
            yield [row for row in items if row["sessions"]]

    async def group(self, name: str | bytes) -> Reply:
        core = self._core
        for items in slices(_group(core, names.group(core, name), detailed=True)):
            yield items

    async def sessions(
        self,
        id: str | None = None,
        imsi: str | None = None,
        msisdn: str | None = None,
        address: str | None = None,
        group: str | bytes | None = None,
        server: str | None = None,
        client: str | None = None,
    ) -> Reply:
        core = self._core
        table = core.tracker.table
        try:
            is_sought = subscriber.finder(imsi, msisdn, address)
        except ValueError as error:
            raise ControlError(str(error)) from None
        within = None if group is None else names.group(core, group)
        is_between = _between(core, client, server)
        candidates: Iterable[Session] = snapshot(table.sessions.values())
        if id is not None:
            candidates = [table.sessions[k] for k in names.spellings(id) if k in table.sessions]

        if any((imsi, msisdn, address)):
            found = _of_subscriber(candidates, is_sought)
        else:
            found = iter(candidates)

        def row(session: Session | None) -> Item | None:
            if session is None or session.is_final() or not is_between(session.cohort.ends):
                return None
            if within is not None and within not in membership.current(session.cohort.membership):
                return None
            return _session(session) | {"overrides": overrides.of_session(core, session)}

        for items in slices(map(row, found)):
            yield items


def _of_subscriber(
    sessions: Iterable[Session], is_sought: Callable[[bytes], bool]
) -> Iterator[Session | None]:
    """An AF may know a UE only by an address or a URI, which its Gx session then ties it by."""
    calls: list[Session] = []
    keys: set[tuple[object, bytes]] = set()
    for session in sessions:
        personal = session.personal
        sought = is_sought(personal)
        if sought and session.profile.binds:
            keys.update((session.server.view(), key) for key in ue.keys_of(personal))
        elif not sought and session.profile.application == codes.RX:
            calls.append(session)
        yield session if sought else None
    for call in calls if keys else ():
        own, view = ue.keys_of(call.personal), call.server.view()
        addresses = list(filter(ue.is_address, own))
        imsi = own[:1] if facts.subscriptions(call.personal, facts.IMSI) else []
        fits = any((view, key) in keys for key in addresses or own)
        yield call if fits and all((view, key) in keys for key in imsi) else None


def _between(core: Core, client: str | None, server: str | None) -> Callable[[SessionEnds], bool]:
    """Each is a host, or the peer that hosts are behind."""

    def known(name: str | None, is_server: bool) -> bytes | None:
        if name is None:
            return None
        hosts = [host for form in names.spellings(name) if (host := form.lower()) in by_name]
        found = hosts[0] if hosts else names.peer(core, name).name
        peer = core.peers.peers.get(found)
        if peer is not None and peer.is_server != is_server:
            raise ControlError(f"{peer.label} is a {'server' if peer.is_server else 'client'}")
        return found

    by_name = core.tracker.table.by_name
    at_client, at_server = known(client, is_server=False), known(server, is_server=True)
    return lambda ends: (
        at_client in (None, ends.client.name, ends.client.hop.name)
        and at_server in (None, ends.server.name, ends.server.hop.name)
    )


def _counts(core: Core) -> Item:
    table = core.tracker.table
    peers = {role: {"open": 0, "known": 0} for role in ("clients", "servers")}
    for peer in core.peers.peers.values():
        counts = peers["servers" if peer.is_server else "clients"]
        counts["open"] += peer.usable
        counts["known"] += peer.configured
    return {
        "sessions": table.count(states.LIVE),
        "groups": len(table.listed),
        "ending": table.count([*states.OWED, states.State.DROPPED]),
        "pending": core.forwarder.pending(),
        "peers": peers,
        "operations": [summary(fanout) for fanout in core.operations.running.values()],
    }


def _capability(endpoint: Endpoint) -> str:
    """A client counts as unaware until it sends a group AVP."""
    if endpoint.is_aware():
        return "aware"
    untried = endpoint.capability is Capability.UNKNOWN and endpoint.hop.is_server
    return "unknown" if untried and endpoint.hop.peer.settings.groups == "auto" else "unaware"


def _peers(core: Core) -> Iterator[Item | None]:
    sessions: Counter[bytes] = Counter()
    for cohort in snapshot(core.tracker.table.cohorts.values()):
        for endpoint in cohort.ends.client, cohort.ends.server:
            sessions[endpoint.hop.name] += len(cohort.sessions)
        yield None
    # Several hosts may be behind one peer, and each has a capability for each application.
    learnt: dict[bytes, dict[str, set[str]]] = defaultdict(dict)
    for endpoint in snapshot(core.tracker.endpoints.all.values()):
        application = names.application(endpoint.application)
        learnt[endpoint.hop.name].setdefault(application, set()).add(_capability(endpoint))
        yield None
    for peer in sorted(core.peers.peers.values(), key=lambda p: (not p.is_server, p.name)):
        if (peer.configured and not is_anothers(core, peer)) or sessions[peer.name]:
            capability = {app: _overall(found) for app, found in sorted(learnt[peer.name].items())}
            yield _peer(core, peer) | {"sessions": sessions[peer.name], "capability": capability}


def _overall(capabilities: set[str]) -> str:
    known = capabilities - {"unknown"}
    return "mixed" if len(known) > 1 else next(iter(known), "unknown")


def _peer(core: Core, peer: Peer) -> Item:
    link, settings = peer.links[0].link if peer.links else None, peer.settings
    hop = core.forwarder.router.hops.get(peer.name)
    secure = link.certified is not None if link else settings.tls
    dialled = settings.connect.host if settings.connect else None
    return {
        "identity": peer.label,
        "role": "server" if peer.is_server else "client",
        "state": peer_state(peer),
        "draining": peer.draining,
        "since": round(core.node.epoch + peer.since, 3),
        "transport": "tls" if secure else link.transport if link else settings.transport,
        "address": link.remote_address if link else dialled,
        "product": text(peer.capabilities.product),
        "pending": hop.awaited() if hop else 0,
        "error": peer.last_error,
        "overload": _overload(core, hop) if hop and hop.reports else [],
        "load": round(1 - hop.load / IDLE, 3) if hop and hop.load >= 0 else None,
    }


def _overload(core: Core, hop: Hop) -> list[Item]:
    node = core.node
    return [
        {
            "application": names.application(application),
            "type": "host" if kind == HOST else "realm",
            "about": text(name),
            "reduction": round(100 * report.share(node.now)),
            "expires": round(node.epoch + report.until, 3),
        }
        for (_, application, kind, name), report in core.forwarder.doic.reports.items()
        if report.hop is hop and report.share(node.now)
    ]


def _group(core: Core, group: bytes, detailed: bool = False) -> Iterator[Item | None]:
    counts = dict.fromkeys(("sessions", "wanted", "agreed", "agreed_with_client"), 0)
    spread = {key: Counter[str]() for key in ("applications", "clients", "servers")}
    for cohort in snapshot(core.tracker.table.groups.get(group, ())):
        known, ends, size = cohort.membership, cohort.ends, len(cohort.sessions)
        if size and group in membership.current(known):
            counts["sessions"] += size
            counts["wanted"] += size * (group in known.wanted)
            counts["agreed"] += size * (group in known.server)
            counts["agreed_with_client"] += size * (group in known.client)
            if detailed:
                spread["applications"][names.application(ends.profile.application)] += size
                spread["clients"][text(ends.client.host)] += size
                spread["servers"][text(ends.server.host)] += size
        yield None
    row = {"id": text(group), "owner": text(group_avps.owner(group)), **counts}
    yield row | spread if detailed else row


def _session(session: Session) -> Item:
    ends, groups = session.cohort.ends, session.cohort.membership
    numbers = None
    if session.profile.numbered and (last := numbering.last_request(session)) >= 0:
        numbers = {"client": last, "server": numbering.last_at_server(session)}
    return {
        "id": text(session.wire_id()),
        "state": states.shown(session.state),
        "subscriber": subscriber.describe(*session.facts),
        "request_numbers": numbers,
        "seen": session.seen,
        "application": names.application(ends.profile.application),
        "client": text(ends.client.host),
        "server": text(ends.server.host),
        "next_hops": {"client": ends.client.hop.peer.label, "server": ends.server.hop.peer.label},
        "groups": {
            "wanted": sorted(map(text, groups.wanted)),
            "server": sorted(map(text, groups.server)),
            "client": sorted(map(text, groups.client)),
        },
    }
