"""Copies the messages that the operator asks for to `dgproxy trace`, which decodes them."""

from collections import OrderedDict, deque
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from typing import Final, NamedTuple

import trio

from proxy.core.entrance import Core
from proxy.core.peers import Link
from proxy.core.sessions import NO_GROUPS, Groups, membership
from proxy.daemon.control import names
from proxy.daemon.control.slices import slices
from proxy.daemon.control.subscriber_sessions import SubscriberSessions
from proxy.daemon.handler import (
    ControlError,
    Item,
    Reply,
    Unavailable,
)
from proxy.daemon.running import Running
from proxy.policy import subscriber
from proxy.policy.policy import Context
from proxy.wire import HAS_GROUP_AVP, GroupAvps, Message, Refusal, group_avps, results

MAX_TRACES: Final = 8
BUFFER_SIZE: Final = 8 << 20
_OVERHEAD: Final = 200  # bytes that a buffered message takes beside its own
_MAX_AWAITED: Final = 65536
_INTERVAL: Final = 0.05


class Sought(NamedTuple):
    session: str | None
    group: str | None
    peer: str | None
    imsi: str | None
    msisdn: str | None
    result: str | None


class _Seen(NamedTuple):
    time: float
    link: Link
    peer: bytes
    data: bytes
    incoming: bool

    def size(self) -> int:
        return len(self.data) + _OVERHEAD


_Exchange = tuple[int, int, bool]  # the link, the Hop-by-Hop id, and whether the peer has asked


class Trace:
    """It takes the messages that fit all that it is given, and the answers to those.

    If it is given a result, it holds each request back until the answer shows whether it is wanted.
    """

    def __init__(self, core: Core, sought: Sought) -> None:
        """Raises ValueError."""
        session, group, peer, imsi, msisdn, result = sought
        self.core = core
        self.subscriber: SubscriberSessions | None = None
        if imsi is not None or msisdn is not None:
            self.subscriber = SubscriberSessions(
                core.tracker.table, subscriber.finder(imsi, msisdn)
            )
        self._has_result = None if result is None else results.finder(result)
        self._sessions = None if session is None else names.spellings(session)
        self._groups = None if group is None else frozenset(names.group_ids(core, group))
        self._peer = None if peer is None else names.spellings(peer)[0].lower()
        self._awaited: OrderedDict[_Exchange, _Seen | None] = OrderedDict()  # with what is held
        self._held = 0  # bytes
        self._buffer: deque[_Seen] = deque()
        self._buffered = 0
        self._dropped = 0

    def see(self, link: Link, data: bytes, message: Message, incoming: bool) -> None:
        peer = link.peer_name or (message.origin_host.lower() if incoming else b"")
        # An answer may have no Session-Id, or belong to a session that has just ended.
        exchange = id(link), message.hop_by_hop, incoming == message.is_request
        awaited = not message.is_request and exchange in self._awaited
        if not awaited and not self._matches(peer, message):
            return
        seen = _Seen(self.core.node.epoch + self.core.node.now, link, peer, data, incoming)
        request = self._stop_awaiting(exchange)
        if message.is_request:
            self._await(exchange, None if self._has_result is None else seen)
        if self._has_result is None:
            self._add(seen)
        elif not message.is_request and self._has_result(
            message.result, results.vendor_of(message)
        ):
            for each in filter(None, (request, seen)):
                self._add(each)

    def take(self) -> Iterator[Item]:
        """The messages that wait now, and how many found no room."""
        for _ in range(len(self._buffer)):
            when, link, peer, data, incoming = seen = self._buffer.popleft()
            self._buffered -= seen.size()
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

    def _await(self, exchange: _Exchange, held: _Seen | None) -> None:
        self._awaited[exchange] = held
        self._held += held.size() if held else 0
        while len(self._awaited) > _MAX_AWAITED or self._held > BUFFER_SIZE:
            self._stop_awaiting(next(iter(self._awaited)))

    def _stop_awaiting(self, exchange: _Exchange) -> _Seen | None:
        held = self._awaited.pop(exchange, None)
        self._held -= held.size() if held else 0
        return held

    def _add(self, seen: _Seen) -> None:
        if self._buffered >= BUFFER_SIZE:
            self._dropped += 1
        else:
            self._buffered += seen.size()
            self._buffer.append(seen)

    def _matches(self, peer: bytes, message: Message) -> bool:
        # Ahead of the peer, since the subscriber may be named only on another link.
        theirs = self.subscriber
        if theirs and not theirs.has(message) and not self._commands_one_of(theirs.ids, message):
            return False
        if self._peer is not None and not fnmatchcase(peer, self._peer):
            return False
        ours = self._sessions is None or message.session_id in self._sessions
        if not ours and not self._commands_one_of(self._sessions or (), message):
            return False
        if self._groups is None:
            return True
        avps = _group_avps(message)
        named = avps.assigned + avps.removed + avps.deleted
        return not self._groups.isdisjoint(self._groups_of(peer, message).union(named))

    def _commands_one_of(self, sessions: Iterable[bytes], message: Message) -> bool:
        table, avps = self.core.tracker.table.sessions, _group_avps(message)
        return bool(avps.action) and any(
            not membership.mentioned(table[key].membership).isdisjoint(avps.assigned)
            for key in sessions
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
        profile = tracker.profiles.get(message.application)
        if not message.is_request or profile is None:
            return NO_GROUPS
        context = Context(peer, message.origin_realm.lower(), message.application)
        shared, personal = policy.facts(message)
        named = profile.grouped_by_application
        return policy.groups(context, message.session_id, shared, personal, named)


def _group_avps(message: Message) -> GroupAvps:
    if not message.marks & HAS_GROUP_AVP:
        return group_avps.NONE
    try:
        return group_avps.decode(message.only(group_avps.KEYS))
    except Refusal:
        return group_avps.NONE


def _note(trace: Trace, group: str | None) -> str:
    """What may yet come is traced all the same, but the operator may have mistyped it."""
    here = " at this instance" if trace.core.node.clustered else ""
    if group is not None:
        try:
            names.group(trace.core, group)
        except ControlError as error:
            return f"The group does not exist{here} yet: {error}"
    if trace.subscriber is not None and not trace.subscriber.ids:
        return f"The subscriber has no session{here} yet."
    return ""


class Tracer:
    """The core has a tap only while a trace is running."""

    def __init__(self, running: Running) -> None:
        self._running = running
        self._traces: list[Trace] = []

    async def trace(
        self,
        session: str | None = None,
        group: str | None = None,
        peer: str | None = None,
        imsi: str | None = None,
        msisdn: str | None = None,
        result: str | None = None,
    ) -> Reply:
        """The policy's own AVPs and a note, and then messages until the caller goes away."""
        running = self._running
        shell = running.serving()
        core = shell.core
        if len(self._traces) >= MAX_TRACES:
            raise Unavailable(f"{MAX_TRACES} other traces are running")
        is_name = peer is not None and not any(character in peer for character in "*?[")
        if peer and is_name and not core.peers.settings_for(names.spellings(peer)[0].lower()):
            names.peer(core, peer)  # raises; a pattern may also match a peer that is refused
        sought = Sought(session, group, peer, imsi, msisdn, result)
        try:
            trace = Trace(core, sought)
        except ValueError as error:
            raise ControlError(str(error)) from None
        asked = {key: value for key, value in sought._asdict().items() if value}
        if not running.config.log.subscribers:
            asked |= dict.fromkeys(asked.keys() & {"imsi", "msisdn"}, "(hidden)")
        running.logger.log("audit", "trace started", **asked)
        self._traces.append(trace)
        core.tap = self._see
        try:
            if trace.subscriber is not None:
                for _ in slices(trace.subscriber.search()):
                    yield []
            avps = [(a.key, a.name, a.type, list(a.values.items())) for a in running.policy.avps]
            yield [{"avps": avps, "note": _note(trace, group)}]
            while running.shell is shell:
                for items in slices(trace.take()):
                    yield items
                await trio.sleep(_INTERVAL)
            raise Unavailable("the proxy has stopped serving")
        finally:
            self._traces.remove(trace)
            if not any(other.core is core for other in self._traces):
                core.tap = None

    def _see(self, link: Link, data: bytes, incoming: bool) -> None:
        message = Message(data)
        for trace in self._traces:
            trace.see(link, data, message, incoming)
