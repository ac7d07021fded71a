"""Copies the messages of a session, a group or a peer to `dgproxy trace`, which decodes them."""

from collections import OrderedDict, deque
from collections.abc import Iterator
from fnmatch import fnmatchcase
from typing import Final

import trio

from proxy.core.entrance import Core
from proxy.core.peers import Link
from proxy.core.sessions import NO_GROUPS, Groups, membership
from proxy.daemon.control import names
from proxy.daemon.control.slices import slices
from proxy.daemon.handler import ControlError, Item, Reply
from proxy.daemon.running import Running
from proxy.policy.policy import Context
from proxy.wire import HAS_GROUP_AVP, GroupAvps, Message, Refusal, group_avps

MAX_TRACES: Final = 8
BUFFER_SIZE: Final = 8 << 20
_OVERHEAD: Final = 200  # bytes that a buffered message takes beside its own
_MAX_AWAITED: Final = 65536
_INTERVAL: Final = 0.05


class Trace:
    """It takes the messages that fit all that it is given, and the answers to those."""

    def __init__(
        self, core: Core, session: str | None, group: str | None, peer: str | None
    ) -> None:
        self.core = core
        self._sessions = None if session is None else names.spellings(session)
        self._groups = None if group is None else frozenset(names.group_ids(core, group))
        self._peer = None if peer is None else names.spellings(peer)[0].lower()
        self._awaited: OrderedDict[tuple[int, int, bool], None] = OrderedDict()
        self._buffer: deque[tuple[float, Link, bytes, bytes, bool]] = deque()
        self._buffered = 0
        self._dropped = 0

    def see(self, link: Link, data: bytes, message: Message, incoming: bool) -> None:
        peer = link.peer_name or (message.origin_host.lower() if incoming else b"")
        # An answer may have no Session-Id, or belong to a session that has just ended.
        exchange = id(link), message.hop_by_hop, incoming == message.is_request
        if not message.is_request and exchange in self._awaited:
            del self._awaited[exchange]
        elif not self._matches(peer, message):
            return
        elif message.is_request:
            self._awaited[exchange] = None
            if len(self._awaited) > _MAX_AWAITED:
                self._awaited.popitem(last=False)
        if self._buffered >= BUFFER_SIZE:
            self._dropped += 1
            return
        self._buffered += len(data) + _OVERHEAD
        self._buffer.append((self.core.node.epoch + self.core.node.now, link, peer, data, incoming))

    def take(self) -> Iterator[Item]:
        """The messages that wait now, and how many found no room."""
        for _ in range(len(self._buffer)):
            when, link, peer, data, incoming = self._buffer.popleft()
            self._buffered -= len(data) + _OVERHEAD
            yield {
                "time": round(when, 6),
                "direction": "in" if incoming else "out",
                "peer": names.text(peer),
                "link": id(link),
                "local": next(iter(link.local_addresses), ""),
                "remote": link.remote_address,
                "data": data.hex(),
            }
        if self._dropped:
            dropped, self._dropped = self._dropped, 0
            yield {"dropped": dropped}

    def _matches(self, peer: bytes, message: Message) -> bool:
        if self._peer is not None and not fnmatchcase(peer, self._peer):
            return False
        ours = self._sessions is None or message.session_id in self._sessions
        if not ours and not self._commands_the_session(_group_avps(message)):
            return False
        if self._groups is None:
            return True
        avps = _group_avps(message)
        named = avps.assigned + avps.removed + avps.deleted
        return not self._groups.isdisjoint(self._groups_of(peer, message).union(named))

    def _commands_the_session(self, avps: GroupAvps) -> bool:
        table = self.core.tracker.table.sessions
        return bool(avps.action) and any(
            not membership.mentioned(table[key].membership).isdisjoint(avps.assigned)
            for key in self._sessions or ()
            if key in table
        )

    def _groups_of(self, peer: bytes, message: Message) -> Groups:
        """Until a session is open, they are the ones that the policy is about to give it."""
        tracker = self.core.tracker
        policy, session = tracker.wanted.policy, tracker.table.sessions.get(message.session_id)
        if session is not None and not session.is_pending():
            return membership.mentioned(session.membership)
        if session is not None:
            return session.groups_under(policy)
        if not message.is_request or message.application not in tracker.profiles:
            return NO_GROUPS
        context = Context(peer, message.origin_realm.lower(), message.application)
        return policy.groups(context, message.session_id, *policy.facts(message))


def _group_avps(message: Message) -> GroupAvps:
    if not message.marks & HAS_GROUP_AVP:
        return group_avps.NONE
    try:
        return group_avps.decode(message.only(group_avps.KEYS))
    except Refusal:
        return group_avps.NONE


class Tracer:
    """The core has a tap only while a trace is running."""

    def __init__(self, running: Running) -> None:
        self._running = running
        self._traces: list[Trace] = []

    async def trace(
        self, session: str | None = None, group: str | None = None, peer: str | None = None
    ) -> Reply:
        """The AVPs that the policy declares, and then messages until the caller goes away."""
        running = self._running
        shell = running.serving()
        core = shell.core
        if len(self._traces) >= MAX_TRACES:
            raise ControlError(f"{MAX_TRACES} other traces are running")
        is_name = peer is not None and not any(character in peer for character in "*?[")
        if peer and is_name and not core.peers.settings_for(names.spellings(peer)[0].lower()):
            names.peer(core, peer)  # raises; a pattern may also match a peer that is refused
        trace = Trace(core, session, group, peer)
        asked = {"session": session, "group": group, "peer": peer}
        running.logger.log("audit", "trace started", **{k: v for k, v in asked.items() if v})
        self._traces.append(trace)
        core.tap = self._see
        try:
            avps = [(a.key, a.name, a.type, list(a.values.items())) for a in running.policy.avps]
            yield [{"avps": avps}]
            while running.shell is shell:
                for items in slices(trace.take()):
                    yield items
                await trio.sleep(_INTERVAL)
            raise ControlError("the proxy has stopped serving")
        finally:
            self._traces.remove(trace)
            if not any(other.core is core for other in self._traces):
                core.tap = None

    def _see(self, link: Link, data: bytes, incoming: bool) -> None:
        message = Message(data)
        for trace in self._traces:
            cluster = trace.core.cluster
            if cluster is None or link is not cluster.bus.link:  # notes are not Diameter
                trace.see(link, data, message, incoming)
