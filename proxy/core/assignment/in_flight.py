"""Assignments in flight. A group command may overtake the answer that makes a session a member.

They are indexed only when a command asks, and then once each, so ordinary traffic pays nothing
and a command pays only for those that concern it.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterable
from typing import Final

from proxy.core.relay import Endpoint
from proxy.core.sessions import NO_GROUPS, Groups, Membership, Session, membership
from proxy.core.sessions.snapshot import Snapshot
from proxy.wire import NONE, GroupAvps, group_avps

_MANY: Final = 1024
_MAX_VOIDED: Final = 1 << 16


class Offer:
    """The group AVPs of a request. Sessions that are alike share one, and what came of it."""

    def __init__(self, before: Membership, sent: GroupAvps) -> None:
        self.before = before
        self.sent = sent
        self.avps = group_avps.encode(sent)
        self.last_answer = NONE
        self.last_outcome: Membership | None = None


class PendingOffer:
    """One session's assignment. An opening session has one until it is open, or given up."""

    def __init__(self, offer: Offer, client_groups: GroupAvps) -> None:
        self.offer = offer
        self.client_groups = client_groups
        self.unknown = False  # it stands for a request whose offer nobody remembers
        self.late: Groups | None = None  # what an answer has assigned that came too late to count
        self.indexed = False
        self.begun = -1  # `clock` when it was indexed: a command with a higher mark came later
        self.superseded = 0  # the commands up to this mark would undo newer policy
        self.groups = NO_GROUPS  # that it is indexed under
        self.queues: tuple[AtServer, ...] = ()


class AtServer:
    """The assignments that one server has yet to answer, oldest first."""

    def __init__(self, server: Endpoint, unknown: bool) -> None:
        self.server = server
        self.unknown = unknown
        self.pending: OrderedDict[Session, PendingOffer] = OrderedDict()
        self.voided: OrderedDict[bytes, int] = OrderedDict()  # when a failed command deleted each

    def has_older(self, mark: int) -> bool:
        return bool(self.pending) and next(iter(self.pending.values())).begun < mark


Watcher = Callable[[Session, PendingOffer], None]


class InFlight:
    def __init__(self) -> None:
        self.by_session: dict[Session, PendingOffer] = {}  # those that are not indexed come last
        self.by_group: dict[bytes, dict[Session, PendingOffer]] = {}
        self.by_server: dict[tuple[Endpoint, bool], AtServer] = {}
        self.watchers: dict[bytes, dict[Watcher, None]] = {}
        self.clock = 0

    def begin(self, session: Session, offer: Offer, client_groups: GroupAvps) -> PendingOffer:
        pending = self.by_session.pop(session, None)
        if pending is None:
            pending = PendingOffer(offer, client_groups)
        else:  # commands wait for this attempt in turn, whose answer may be newer than they are
            if not frozenset(offer.sent.assigned).issuperset(pending.offer.sent.assigned):
                pending.unknown = True  # its answer may be the stored one to the earlier offer
            pending.offer, pending.client_groups = offer, client_groups
            pending.late, pending.indexed, pending.superseded = None, False, self.clock
        self.by_session[session] = pending
        return pending

    def end(self, session: Session) -> None:
        """After its answer has been applied, if it has had one."""
        pending = self.by_session.get(session)
        if pending is not None:
            del self.by_session[session]
            if pending.begun >= 0:
                self._unindex(session, pending, membership.at_server(session.membership))

    def answered_late(self, session: Session, assigned: Groups) -> None:
        """The client may yet ask again. Until then only commands to these groups need wait."""
        pending = self.by_session.get(session)
        if pending is not None:
            self._catch_up()
            self._unindex(session, pending, assigned)
            pending.late = assigned
            self._index_groups(session, pending, assigned)

    def supersede(self, session: Session, mark: int) -> None:
        pending = self.by_session.get(session)
        if pending is not None and pending.superseded < mark:
            pending.superseded = mark

    def tick(self) -> None:
        if len(self.by_session) > _MANY:  # or the next command would have to index them all
            self._catch_up()

    # For a command

    def mark(self) -> int:
        """Sets the assignments that are in flight now apart from later ones."""
        self._catch_up()
        self.clock += 1
        return self.clock

    def naming(self, groups: Iterable[bytes]) -> dict[Session, PendingOffer]:
        """Those in which the proxy or the client asks for one of these groups."""
        self._catch_up()
        found: dict[Session, PendingOffer] = {}
        for group in groups:
            found.update(self.by_group.get(group, {}))
        return found

    def among(self, sessions: Snapshot) -> dict[Session, PendingOffer]:
        if len(sessions) < len(self.by_session):
            return {s: self.by_session[s] for s in sessions if s in self.by_session}
        return {s: pending for s, pending in self.by_session.items() if s in sessions}

    def at(self, server: Endpoint) -> list[AtServer]:
        self._catch_up()
        return [queue for queue in self.by_server.values() if queue.server.may_answer_for(server)]

    def watch(self, groups: Groups, watcher: Watcher) -> None:
        """It hears of each assignment whose answer puts a session in one of these groups."""
        for group in groups:
            self.watchers.setdefault(group, {})[watcher] = None

    def unwatch(self, groups: Groups, watcher: Watcher) -> None:
        for group in groups:
            del self.watchers[group][watcher]
            if not self.watchers[group]:
                del self.watchers[group]

    def void(self, server: Endpoint, groups: Groups) -> None:
        """These groups are deleted, so the answers that are on their way assign them in vain."""
        mark = self.mark()
        for queue in self.at(server):
            voided = queue.voided
            for group in groups:
                voided[group] = mark
                voided.move_to_end(group)
            while voided and (
                len(voided) > _MAX_VOIDED or not queue.has_older(next(iter(voided.values())))
            ):
                voided.popitem(last=False)

    def voided(self, pending: PendingOffer, assigned: tuple[bytes, ...]) -> Groups:
        if not pending.queues:
            return NO_GROUPS
        return frozenset(
            [g for q in pending.queues for g in assigned if q.voided.get(g, 0) > pending.begun]
        )

    def _catch_up(self) -> None:
        for session, pending in reversed(self.by_session.items()):
            if pending.indexed:
                break
            pending.indexed = True
            pending.begun = self.clock if pending.begun < 0 else pending.begun
            sent = pending.offer.sent
            self._index_groups(
                session, pending, pending.offer.before.by_client.union(sent.assigned)
            )
            if sent.has_info():
                key = session.server, pending.unknown
                queue = self.by_server.get(key) or AtServer(*key)
                self.by_server[key] = queue
                if session not in queue.pending:
                    queue.pending[session] = pending
                    pending.queues += (queue,)

    def _index_groups(
        self, session: Session, pending: PendingOffer, groups: Iterable[bytes]
    ) -> None:
        pending.groups = pending.groups.union(groups)
        for group in groups:
            self.by_group.setdefault(group, {})[session] = pending

    def _unindex(self, session: Session, pending: PendingOffer, joined: Groups) -> None:
        for group in joined if self.watchers else NO_GROUPS:
            for watcher in self.watchers.get(group, {}):
                watcher(session, pending)
        for group in pending.groups:
            del self.by_group[group][session]
            if not self.by_group[group]:
                del self.by_group[group]
        for queue in pending.queues:
            del queue.pending[session]
            if not queue.pending:
                del self.by_server[queue.server, queue.unknown]
        pending.groups, pending.queues = NO_GROUPS, ()
