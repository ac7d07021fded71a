"""The proxy as the client of a server: what a request offers, and what its answer settles."""

from collections.abc import Iterable
from typing import Final

from proxy.core.assignment.client_view import ClientView
from proxy.core.assignment.wanted import Wanted
from proxy.core.relay import Endpoint
from proxy.core.sessions import (
    NO_GROUPS,
    Groups,
    Membership,
    Session,
    SessionTable,
    Work,
    membership,
)
from proxy.wire import group_avps
from proxy.wire.group_avps import NONE, GroupAvps

_CACHE_SIZE: Final = 1 << 17


class Offer:
    """The group AVPs of a request. Sessions that are alike share one, and what came of it."""

    def __init__(self, before: Membership, sent: GroupAvps) -> None:
        self.before = before
        self.sent = sent
        self.avps = group_avps.encode(sent)
        self.last_answer = NONE
        self.last_outcome: Membership | None = None


class PendingOffer:
    """One session's assignment in flight, which a group command may overtake."""

    def __init__(self, offer: Offer, client_groups: GroupAvps) -> None:
        self.offer = offer
        self.client_groups = client_groups
        self.unknown = False  # it stands for a request whose offer nobody remembers
        self.voided = NO_GROUPS  # deleted by a failed command since the request left


class Offers:
    def __init__(
        self, table: SessionTable, work: Work, wanted: Wanted, client_view: ClientView
    ) -> None:
        self.in_flight: dict[Session, PendingOffer] = {}
        self.withheld: dict[bytes, int] = {}  # offered to nobody while a group command names them
        self._table = table
        self._work = work
        self._wanted = wanted
        self._client_view = client_view
        self._cache: dict[tuple[Membership, bool, bool], Offer] = {}
        self._fresh: dict[Groups, Membership] = {}

    def policy_changed(self) -> None:
        self._cache.clear()

    def withhold(self, groups: Iterable[bytes]) -> None:
        for group in groups:
            self.withheld[group] = self.withheld.get(group, 0) + 1

    def stop_withholding(self, groups: Iterable[bytes]) -> None:
        for group in groups:
            self.withheld[group] -= 1
            if not self.withheld[group]:
                del self.withheld[group]

    # The request. It must not offer a group that it is `deleting`.

    def begin_opening(
        self, session: Session, client_groups: GroupAvps, deleting: Groups, offers: bool
    ) -> PendingOffer:
        wanted = self._wanted.groups(session)
        groups = self._fresh.get(wanted)
        if groups is None:
            if len(self._fresh) >= _CACHE_SIZE:
                self._fresh.clear()
            groups = self._fresh[wanted] = Membership(wanted)
        groups = self._client_view.with_request(groups, client_groups)
        offer = (
            self._offer(session, groups, deleting, opening=True) if offers else Offer(groups, NONE)
        )
        pending = self.in_flight.get(session)
        if pending is None:
            pending = self.in_flight[session] = PendingOffer(offer, client_groups)
        else:  # the commands that wait for the earlier attempt wait for this one
            pending.offer, pending.client_groups = offer, client_groups
        return pending

    def begin_update(
        self, session: Session, client_groups: GroupAvps, deleting: Groups
    ) -> PendingOffer | None:
        """What a request in mid-session should carry, if anything."""
        if session in self.in_flight:
            return None
        restate = self._work.take_sync(session)
        aware = session.server.is_aware() or (
            self._work.has_offer(session) and session.server.is_untried()
        )
        if not aware and client_groups is NONE:
            return None
        if aware:
            self._work.take_offer_again(session)
        restate = restate or (client_groups is not NONE and client_groups.has_info())
        groups = self._client_view.with_request(session.membership, client_groups)
        offer = (
            self._offer(session, groups, deleting, restate=restate)
            if aware
            else Offer(groups, NONE)
        )
        if offer.avps:
            self._work.offer_sent(session)
            self._table.regroup(session, membership.offered(session.membership, offer.sent))
        elif client_groups is NONE:
            return None
        pending = self.in_flight[session] = PendingOffer(offer, client_groups)
        return pending

    def begin_unknown(self, session: Session) -> PendingOffer:
        """For a retransmission, or after a crash: the server may have put it in any group."""
        sent = GroupAvps(assigned=tuple(self._wanted.groups(session)), invites=True)
        pending = self.in_flight[session] = PendingOffer(Offer(membership.EMPTY, sent), NONE)
        pending.unknown = True
        return pending

    # The answer

    def opened(self, pending: PendingOffer, answer_groups: GroupAvps) -> Membership:
        offer, voided = pending.offer, pending.voided
        outcome = offer.last_outcome
        if voided or outcome is None or answer_groups is not offer.last_answer:
            policy = self._wanted.policy
            outcome = membership.settled(offer.before, policy, offer.sent, answer_groups, voided)
            if not voided:
                offer.last_answer, offer.last_outcome = answer_groups, outcome
        return outcome

    def updated(
        self,
        session: Session,
        pending: PendingOffer | None,
        client_groups: GroupAvps,
        answer_groups: GroupAvps,
    ) -> None:
        if (
            pending is not None
            or client_groups is not NONE
            or (answer_groups is not NONE and answer_groups.has_info())
        ):
            sent, voided = (pending.offer.sent, pending.voided) if pending else (NONE, NO_GROUPS)
            groups = self._client_view.with_request(session.membership, client_groups)
            groups = membership.settled(groups, self._wanted.policy, sent, answer_groups, voided)
            if groups.server <= session.membership.server or self._wanted.fits(groups.server):
                self.agree(session, session.server, groups)
            else:  # RFC 9390 §4.2.1: a client that cannot keep an assignment ends the session
                self._work.release(session)
            if pending is None and client_groups is not NONE and session.server.is_aware():
                self._work.sync(session)  # another offer was in its way
        self.finish(session, pending)

    def agree(self, session: Session, server: Endpoint, groups: Membership) -> None:
        """Keep what the server has settled, and see to what that leaves open."""
        joined = groups.server - session.membership.server if self.withheld else NO_GROUPS
        self._table.rebind(session, session.client, server, groups)
        self._work.reset_tries(session)
        # A group termination under way may or may not have caught a session that has just joined.
        crossed = bool(joined) and not joined.isdisjoint(self.withheld)
        if groups.unconfirmed or session.needs_sync() or crossed:
            self._work.sync(session)

    def finish(self, session: Session, pending: PendingOffer | None) -> bool:
        """The request is over. Returns whether it carried an offer for a live session."""
        if pending is None or self.in_flight.get(session) is not pending:
            return False
        del self.in_flight[session]
        return self._work.offer_over(session) and session.is_live()

    def refused(self, session: Session, pending: PendingOffer | None, by_server: bool) -> None:
        """An error answer settles nothing, so the server is asked again."""
        if pending is not None and by_server and session.is_live():
            offer = pending.offer
            groups = membership.offer_refused(session.membership, offer.before, offer.sent)
            self._table.regroup(session, groups)
        if self.finish(session, pending):
            self._work.retry_sync(session, refused=True)

    def unanswered(self, session: Session, pending: PendingOffer | None) -> None:
        if pending is not None and self.finish(session, pending):
            # It may have put the session back in a group that was deleted since.
            self._table.regroup(session, membership.offered(session.membership, pending.offer.sent))
            self._work.retry_sync(session, refused=False)

    def _offer(
        self,
        session: Session,
        groups: Membership,
        deleting: Groups,
        opening: bool = False,
        restate: bool = False,
    ) -> Offer:
        policy = self._wanted.policy
        offer = self._cache.get((groups, opening, restate))
        if offer is None:
            if len(self._cache) >= _CACHE_SIZE:
                self._cache.clear()
            offer = Offer(groups, membership.offer(groups, policy, opening, restate))
            self._cache[groups, opening, restate] = offer
        if self.withheld or deleting:
            new = frozenset(offer.sent.assigned) - groups.server
            later = frozenset([g for g in new if g in self.withheld or g in deleting])
            if later:
                self._work.sync_after_answer(session)
                meanwhile = membership.withholding(groups, later)
                return Offer(groups, membership.offer(meanwhile, policy, opening, restate))
        return offer


def encode(pending: PendingOffer | None, deleting: Groups) -> bytes:
    """The group AVPs of a request to a server. It names each group once."""
    if not deleting:
        return b"" if pending is None else pending.offer.avps
    sent = pending.offer.sent if pending else NONE
    assigned = tuple([group for group in sent.assigned if group not in deleting])
    removed = tuple([group for group in sent.removed if group not in deleting])
    deleted = tuple(sorted(deleting))
    return group_avps.encode(sent._replace(deleted=deleted, assigned=assigned, removed=removed))
