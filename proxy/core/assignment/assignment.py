"""Group assignment on the wire: what rides on a request, and what its answer settles."""

from collections.abc import Callable, Iterable
from typing import Final

from proxy.core.peers.node import Node
from proxy.core.relay.endpoints import Endpoint
from proxy.core.sessions import membership
from proxy.core.sessions.lifecycle import Lifecycle
from proxy.core.sessions.membership import NO_GROUPS, Groups, Membership
from proxy.core.sessions.table import (
    ASKED,
    OFFERING,
    OPEN,
    SYNC,
    TRY,
    Binding,
    Cohort,
    Session,
    SessionTable,
)
from proxy.policy.policy import Policy
from proxy.wire import group_avps
from proxy.wire.avp import Refusal
from proxy.wire.group_avps import NONE, GroupAvps
from proxy.wire.message import HAS_GROUP_AVP, Message

_CACHE_SIZE: Final = 1 << 17
_MAX_CACHED_RUN: Final = 1024


class Offer:
    """The group AVPs of a request. Sessions that are alike share one, and what came of it."""

    def __init__(self, before: Membership, sent: GroupAvps) -> None:
        self.before = before
        self.sent = sent
        self.avps = group_avps.encode(sent)
        self.last_got = NONE
        self.last_outcome: Membership | None = None


class Flight:
    """An assignment in flight, which a group command may overtake."""

    def __init__(self, offer: Offer, wishes: GroupAvps) -> None:
        self.offer = offer
        self.wishes = wishes
        self.blind = False  # it repeats a request whose offer nobody remembers
        self.voided = NO_GROUPS  # deleted by a failed command since the request left


class Assignment:
    def __init__(
        self, node: Node, table: SessionTable, lifecycle: Lifecycle, policy: Policy
    ) -> None:
        self.policy = policy
        self.in_flight: dict[Session, Flight] = {}
        self.frozen: dict[bytes, int] = {}  # offered to nobody while a group command names them
        self.deletions: dict[Endpoint, Groups] = {}  # to ride on that server's next request
        self.on_deleted: Callable[[Endpoint, Groups, bool], None] | None = (
            None  # for other instances
        )
        self._node = node
        self._table = table
        self._lifecycle = lifecycle
        self._offers: dict[tuple[Membership, bool, bool], Offer] = {}
        self._decoded: dict[bytes, GroupAvps] = {}
        self._fresh: dict[Groups, Membership] = {}

    def set_policy(self, policy: Policy) -> None:
        self.policy = policy
        self._offers.clear()

    def read(self, message: Message) -> GroupAvps:
        """Raises Refusal if a group AVP is malformed."""
        if not message.marks & HAS_GROUP_AVP:
            return NONE
        run = message.group_avps()
        said = self._decoded.get(run)
        if said is None:
            said = group_avps.decode(run)
            if len(self._decoded) >= _CACHE_SIZE:
                self._decoded.clear()
            if len(run) <= _MAX_CACHED_RUN:
                self._decoded[run] = said
        return said

    def read_answer(self, sender: Endpoint, answer: Message) -> GroupAvps:
        """An answer cannot be refused, so malformed group AVPs in it count as none."""
        if not answer.marks & HAS_GROUP_AVP or sender.hop.aware is False:
            return NONE
        try:
            return self.read(answer)
        except Refusal as refusal:
            self._node.drop("malformed_group_avp")
            peer = sender.hop.peer.label
            self._node.log("warning", "malformed group AVP", peer=peer, reason=refusal.reason)
            return NONE

    # What the policy wants

    def wanted(self, session: Session) -> Groups:
        context = session.cohort.binding.context
        groups = self.policy.groups(context, session.wire_id(), session.shared, session.personal)
        if self.fits(groups):
            return groups
        limits = self._node.config.limits
        if len(self._table.groups) >= limits.groups:
            groups = frozenset([group for group in groups if group in self._table.groups])
        return frozenset(sorted(groups)[: limits.groups_per_session])

    def fits(self, groups: Groups) -> bool:
        known, most = self._table.groups, self._node.max_groups
        if len(groups) > self._node.max_groups_per_session:
            limit = "limits.groups_per_session"
        elif (
            len(known) + len(groups) > most
            and len(known) + len([g for g in groups if g not in known]) > most
        ):
            limit = "limits.groups"
        else:
            return True
        self._node.drop("group_limit")
        self._node.log("warning", "group not assigned", limit=limit)
        return False

    def refresh(self, session: Session, request: Message | None) -> None:
        """Run the policy again, on what a request of the client's has just changed."""
        groups = session.cohort.membership
        if request is not None:
            facts = self.policy.update(session.shared, session.personal, request)
            session.shared, session.personal = facts
            groups = membership.revived(groups)
        wanted = self.wanted(session)
        if wanted is not groups.wanted and wanted != groups.wanted:
            groups = groups._replace(wanted=wanted)
        if groups is not session.cohort.membership:
            self._table.regroup(session, groups)

    # Towards the server

    def begin_opening(self, session: Session, wishes: GroupAvps, offers: bool) -> Flight:
        wanted = self.wanted(session)
        groups = self._fresh.get(wanted)
        if groups is None:
            if len(self._fresh) >= _CACHE_SIZE:
                self._fresh.clear()
            groups = self._fresh[wanted] = Membership(wanted)
        groups = self.wished(groups, wishes)
        offer = self._offer(session, groups, True, False) if offers else Offer(groups, NONE)
        flight = self.in_flight.get(session)
        if flight is None:
            flight = self.in_flight[session] = Flight(offer, wishes)
        else:  # the commands that wait for the earlier attempt wait for this one
            flight.offer, flight.wishes = offer, wishes
        return flight

    def await_retransmission(self, session: Session) -> None:
        """After a crash: the server may have put it in any group, and its client may ask again."""
        sent = GroupAvps(assigned=tuple(self.wanted(session)), invites=True)
        self.in_flight[session] = Flight(Offer(membership.EMPTY, sent), NONE)
        self.in_flight[session].blind = True

    def begin_update(self, session: Session, wishes: GroupAvps, aware: bool) -> Flight | None:
        """What a request in mid-session should carry, if anything."""
        if session in self.in_flight:
            return None
        restate = session.flags & (SYNC | ASKED) != 0 or (wishes is not NONE and wishes.has_info())
        session.flags &= ~(SYNC | ASKED)
        if not aware and wishes is NONE:
            return None
        groups = self.wished(session.cohort.membership, wishes)
        offer = self._offer(session, groups, False, restate) if aware else Offer(groups, NONE)
        if offer.avps:
            session.flags |= OFFERING
            self._table.regroup(session, membership.offered(session.cohort.membership, offer.sent))
        elif wishes is NONE:
            return None
        flight = self.in_flight[session] = Flight(offer, wishes)
        return flight

    def opened(self, flight: Flight, got: GroupAvps) -> Membership:
        offer = flight.offer
        outcome = offer.last_outcome
        if flight.voided:
            outcome = self._settled(offer.before, flight, got)
        elif outcome is None or got is not offer.last_got:
            outcome = offer.last_outcome = self._settled(offer.before, flight, got)
            offer.last_got = got
        return outcome

    def updated(
        self, session: Session, flight: Flight | None, wishes: GroupAvps, got: GroupAvps
    ) -> Membership:
        groups = self.wished(session.cohort.membership, wishes)
        return self._settled(groups, flight or Flight(Offer(groups, NONE), NONE), got)

    def commit(self, session: Session, binding: Binding, groups: Membership) -> None:
        """Keep what an answer has settled, and see to what it leaves open."""
        joined = groups.server - session.cohort.membership.server if self.frozen else NO_GROUPS
        self._table.move(session, binding, groups)
        session.flags &= TRY - 1
        # A group termination under way may or may not have caught a session that has just joined.
        if groups.unsure or session.flags & SYNC or not joined.isdisjoint(self.frozen):
            self._lifecycle.mark(session, SYNC, 0.0)

    def land(self, session: Session, flight: Flight | None, settled: bool, counts: bool) -> None:
        """The request is over. Without a settling answer, the server is asked again."""
        if flight is None or self.in_flight.get(session) is not flight:
            return
        del self.in_flight[session]
        if session.flags & OFFERING:
            session.flags &= ~OFFERING
            self._table.touch(session)
            if not settled and session.state == OPEN:
                if not counts:  # it may have put the session back in a group that was deleted since
                    groups = membership.offered(session.cohort.membership, flight.offer.sent)
                    self._table.regroup(session, groups)
                self._lifecycle.retry(session, SYNC, counts)

    def note_stale(self, session: Session, got: GroupAvps) -> None:
        """A late or stored answer: the server made these changes, but may have made more since."""
        server = session.cohort.binding.server
        self.doubt_deletion(server, self.owned(server, got.deleted))
        left = session.cohort.membership.server if got.removes_all else frozenset(got.removed)
        self._doubt(session, frozenset(got.assigned), left - set(got.assigned))

    def doubt_deletion(self, server: Endpoint, groups: Groups) -> None:
        for session in self.sessions_at(server, groups):
            self._doubt(session, NO_GROUPS, groups)

    def _doubt(self, session: Session, joined: Groups, left: Groups) -> None:
        before = session.cohort.membership
        own = self.owned(session.cohort.binding.server, joined)
        groups = membership.doubted(before, joined, left, own)
        if groups != before and session.state == OPEN and self.fits(groups.server):
            self._table.regroup(session, groups)
            self._lifecycle.mark(session, SYNC, 0.0)

    def told_by_server(
        self, session: Session, sender: Endpoint, said: GroupAvps, repeated: bool
    ) -> GroupAvps:
        """Apply the Session-Group-Info of a server's request at once. Returns the echo."""
        deleted = self.owned(sender, said.deleted)
        if repeated:  # the server may have undone all this since it first sent it
            self.doubt_deletion(sender, deleted)
        self.delete_at_server(sender, deleted)
        before = session.cohort.membership
        groups = membership.told_by_server(before, said)
        if not self.fits(groups.server):
            groups = membership.told_by_server(before, said._replace(assigned=()))
        if repeated:
            groups = groups._replace(unsure=groups.unsure | groups.server ^ before.server)
        self.commit(session, session.cohort.binding, groups)
        echo = membership.echo(groups, said)
        removed = tuple([group for group in echo.removed if group not in deleted])
        return echo._replace(removed=removed, deleted=tuple(sorted(deleted)))

    def told_early(self, session: Session, said: GroupAvps) -> None:
        """A request of the server's has overtaken the first answer. It is applied after that."""
        groups = session.cohort.membership
        joined = groups.by_server - set(said.removed) | set(said.assigned)
        named = groups.unsure | joined | set(said.removed)
        if self.fits(named):
            self._table.regroup(session, groups._replace(by_server=joined, unsure=named))

    def owned(self, sender: Endpoint, groups: Iterable[bytes]) -> Groups:
        """Only its owner may delete a group (§3.3). A pool owns its members' groups."""
        pool = sender.hop.pool
        mates = [s.identity for s in self._node.config.server if pool and s.pool == pool]
        names = {sender.name, *[identity.lower().encode() for identity in mates]}
        return frozenset([group for group in groups if group_avps.owner(group) in names])

    def announce_deletion(self, server: Endpoint, groups: Groups) -> None:
        if groups:
            self.deletions[server] = self.deletions.get(server, NO_GROUPS) | groups

    def forget_deletions(self) -> None:
        """A group whose last member has gone needs no announcement (§4.3)."""
        for server, groups in list(self.deletions.items()):
            if self._table.groups.keys().isdisjoint(groups):
                del self.deletions[server]

    def take_deletions(self, server: Endpoint) -> Groups:
        """The groups whose deletion the request that is being composed must carry (§4.3).

        The caller thaws them once it has its offer, which must not contradict the deletion.
        """
        groups = self.deletions.pop(server, NO_GROUPS)
        if groups:
            cohorts = self.at(server, groups)
            self._table.rewrite(cohorts, lambda m: m._replace(unsure=m.unsure | m.server & groups))
            if self.on_deleted is not None:
                self.on_deleted(server, groups, False)
            self.freeze(groups, 1)
        return groups

    def deletions_answered(self, server: Endpoint, groups: Groups, accepted: bool) -> None:
        """A deletion takes effect in the order of the server's answers, as an assignment does."""
        if accepted:
            self._table.rewrite(self.at(server, groups), lambda m: membership.deleted(m, groups))
        else:
            self.doubt_deletion(server, groups)

    def delete_at_server(self, server: Endpoint, groups: Groups) -> None:
        cohorts = self.at(server, groups)
        if groups and self.on_deleted is not None:
            self.on_deleted(server, groups, True)
        self._table.rewrite(cohorts, lambda m: membership.deleted_at_server(m, self.policy, groups))

    def fail_at_server(self, server: Endpoint, groups: Groups) -> None:
        """A command has failed for all: its groups are deleted (§4.4.3)."""
        self._table.rewrite(self.at(server, groups), lambda m: membership.lapse(m, groups, False))
        for session, flight in self.in_flight.items():
            if flight.offer.avps and may_reach(session, server):
                flight.voided |= groups

    def leave_at_server(self, session: Session, groups: Groups) -> None:
        """A command has failed for this session: it leaves, and the server is told (§4.4.3)."""
        if session.state == OPEN:
            self._table.regroup(session, membership.lapse(session.cohort.membership, groups, True))
            self._lifecycle.mark(session, SYNC, 0.0)

    def freeze(self, groups: Iterable[bytes], step: int) -> None:
        for group in groups:
            self.frozen[group] = self.frozen.get(group, 0) + step
            if not self.frozen[group]:
                del self.frozen[group]

    def at(self, endpoint: Endpoint, groups: Iterable[bytes]) -> list[Cohort]:
        """The cohorts of these groups that this client or server knows."""
        hop, name = endpoint.hop, endpoint.name
        cohorts = self._table.cohorts_of(groups)
        cohorts = [c for c in cohorts if c.binding.client.application == endpoint.application]
        if hop.is_server:
            return [c for c in cohorts if c.binding.server.accepts_server(hop, name)]
        clients = [c for c in cohorts if c.binding.client.name == name]
        return [c for c in clients if c.binding.client.accepts_client(hop)]

    def sessions_at(self, endpoint: Endpoint, groups: Iterable[bytes]) -> tuple[Session, ...]:
        return tuple([s for cohort in self.at(endpoint, groups) for s in cohort.sessions])

    # Towards the client

    def wished(self, groups: Membership, wishes: GroupAvps) -> Membership:
        if wishes is NONE:
            return groups
        wished = membership.wished(groups, self.policy, wishes)
        if wished.by_client <= groups.by_client or self.fits(wished.by_client):
            return wished
        return membership.wished(groups, self.policy, wishes._replace(assigned=(), invites=True))

    def deleted_by_client(self, client: Endpoint, named: tuple[bytes, ...]) -> Groups:
        """Delete those that the client owns, and pass on the ones that servers know as such."""
        groups = self.owned(client, named)
        everywhere = self._table.cohorts_of(groups)
        if groups and self.on_deleted is not None:
            self.on_deleted(client, groups, True)
        self.delete_at_client(client, groups)
        self._table.rewrite(everywhere, lambda m: m._replace(by_client=m.by_client - groups))
        passed = frozenset([group for group in groups if self.policy.to_server(group) == {group}])
        for cohort in everywhere:
            self.announce_deletion(
                cohort.binding.server, passed & membership.at_server(cohort.membership)
            )
        return groups

    def delete_at_client(self, client: Endpoint, groups: Groups) -> None:
        self._table.rewrite(self.at(client, groups), lambda m: membership.left_at_client(m, groups))

    def _offer(self, session: Session, groups: Membership, opening: bool, restate: bool) -> Offer:
        offer = self._offers.get((groups, opening, restate))
        if offer is None:
            if len(self._offers) >= _CACHE_SIZE:
                self._offers.clear()
            offer = Offer(groups, membership.offer(groups, self.policy, opening, restate))
            self._offers[groups, opening, restate] = offer
        if self.frozen:
            withheld = frozenset(offer.sent.assigned).intersection(self.frozen) - groups.server
            if withheld:
                session.flags |= SYNC
                meanwhile = groups._replace(declined=groups.declined | withheld)
                return Offer(groups, membership.offer(meanwhile, self.policy, opening, restate))
        return offer

    def _settled(self, groups: Membership, flight: Flight, got: GroupAvps) -> Membership:
        void = flight.voided & frozenset(got.assigned)
        if void:
            groups = groups._replace(unsure=groups.unsure | void, lapsed=groups.lapsed | void)
        return membership.settled(groups, self.policy, flight.offer.sent, got)


def with_deletions(flight: Flight | None, groups: Groups) -> bytes:
    """The group AVPs of a request that announces deletions. It names each group once."""
    sent = flight.offer.sent if flight else NONE
    return group_avps.encode(
        sent._replace(
            deleted=tuple(sorted(groups)),
            assigned=tuple([group for group in sent.assigned if group not in groups]),
            removed=tuple([group for group in sent.removed if group not in groups]),
        )
    )


def may_reach(session: Session, server: Endpoint) -> bool:
    """Whether this server may be the one that answers the session's request in flight."""
    bound = session.cohort.binding.server
    return bound.hop is server.hop or bound.shares_view_with(server)
