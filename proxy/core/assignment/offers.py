"""The proxy as the client of a server: what a request offers, and what its answer settles."""

from collections.abc import Iterable
from typing import Final

from proxy.core.assignment.client_view import ClientView
from proxy.core.assignment.in_flight import InFlight, Offer, PendingOffer
from proxy.core.assignment.wanted import Wanted
from proxy.core.relay import Endpoint
from proxy.core.sessions import Groups, Membership, Session, SessionTable, Work, membership
from proxy.core.sessions.membership import NO_GROUPS
from proxy.policy.cache import Cache, size_of
from proxy.wire import NONE, GroupAvps, group_avps

_FEW: Final = 8  # groups in an answer that is worth keeping with its offer


class Offers:
    def __init__(
        self,
        table: SessionTable,
        work: Work,
        wanted: Wanted,
        client_view: ClientView,
        in_flight: InFlight,
    ) -> None:
        self.in_flight = in_flight
        self.withheld: dict[bytes, int] = {}  # offered to nobody while a group command names them
        self._table = table
        self._work = work
        self._wanted = wanted
        self._client_view = client_view
        self._cache: Cache[tuple[Membership, bool, bool], Offer] = Cache()
        self._fresh: Cache[Groups, Membership] = Cache()

    def policy_changed(self) -> None:
        self._cache = Cache()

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
        groups = self._fresh.entries.get(wanted)
        if groups is None:
            groups = self._fresh.put(wanted, Membership(wanted), size_of(wanted))
        groups = self._client_view.with_request(session.client, groups, client_groups, first=True)
        offer = (
            self._offer(session, groups, deleting, restate=False) if offers else Offer(groups, NONE)
        )
        return self.in_flight.begin(session, offer, client_groups)

    def begin_update(
        self, session: Session, client_groups: GroupAvps, deleting: Groups
    ) -> PendingOffer | None:
        """What a request in mid-session should carry, if anything."""
        if session in self.in_flight.by_session:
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
        groups = self._client_view.with_request(session.client, session.membership, client_groups)
        offer = self._offer(session, groups, deleting, restate) if aware else Offer(groups, NONE)
        if offer.avps:
            self._work.offer_sent(session)
            self._table.regroup(session, membership.offered(session.membership, offer.sent))
        elif client_groups is NONE:
            return None
        return self.in_flight.begin(session, offer, client_groups)

    def begin_unknown(self, session: Session) -> PendingOffer:
        """For a retransmission, or after a crash: the server may have put it in any group."""
        sent = GroupAvps(assigned=tuple(self._wanted.groups(session)), invites=True)
        pending = self.in_flight.begin(session, Offer(membership.EMPTY, sent), NONE)
        pending.unknown = True
        return pending

    # The answer

    def opened(self, pending: PendingOffer, answer_groups: GroupAvps) -> Membership:
        offer, voided = pending.offer, self.in_flight.voided(pending, answer_groups.assigned)
        outcome = offer.last_outcome
        if voided or outcome is None or answer_groups is not offer.last_answer:
            policy = self._wanted.policy
            outcome = membership.settled(offer.before, policy, offer.sent, answer_groups, voided)
            if not voided and len(answer_groups.assigned) <= _FEW and not answer_groups.extras:
                offer.last_answer, offer.last_outcome = answer_groups, outcome
        return outcome

    def updated(
        self,
        session: Session,
        pending: PendingOffer | None,
        client_groups: GroupAvps,
        answer_groups: GroupAvps,
        stale: bool,
    ) -> None:
        """The answer to a retransmission may be `stale`, so what it changes is confirmed anew."""
        if (
            pending is not None
            or client_groups is not NONE
            or (answer_groups is not NONE and answer_groups.has_info())
        ):
            sent, voided = NONE, NO_GROUPS
            if pending is not None:
                sent = pending.offer.sent
                voided = self.in_flight.voided(pending, answer_groups.assigned)
            groups = self._client_view.with_request(
                session.client, session.membership, client_groups
            )
            groups = membership.settled(groups, self._wanted.policy, sent, answer_groups, voided)
            if stale:
                groups = membership.unconfirmed_since(groups, session.membership)
            known = groups.server <= session.membership.server
            if known or self._wanted.fits(groups.server, session.server.hop):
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
        if not session.needs_client():  # or the tries are those of that work
            self._work.reset_tries(session)
        # A group termination under way may or may not have caught a session that has just joined.
        crossed = bool(joined) and not self.withheld.keys().isdisjoint(joined)
        if groups.unconfirmed or session.needs_sync() or crossed:
            self._work.sync(session)

    def finish(self, session: Session, pending: PendingOffer | None) -> bool:
        """The request is over. Returns whether it carried an offer for a live session."""
        if pending is None or self.in_flight.by_session.get(session) is not pending:
            return False
        self.in_flight.end(session)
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
        if pending is not None and not session.is_pending() and self.finish(session, pending):
            self._table.regroup(
                session, membership.unanswered(session.membership, pending.offer.sent)
            )
            self._work.retry_sync(session, refused=False)

    def _offer(
        self, session: Session, groups: Membership, deleting: Groups, restate: bool
    ) -> Offer:
        opening = session.is_pending()
        policy = self._wanted.policy
        offer = self._cache.entries.get((groups, opening, restate))
        if offer is None:
            offer = Offer(groups, membership.offer(groups, policy, opening, restate))
            size = len(offer.avps) + size_of(groups.client | groups.by_client | groups.declined)
            self._cache.put((groups, opening, restate), offer, size + size_of(groups.server))
        if self.withheld or deleting:
            new = frozenset(offer.sent.assigned) - groups.server
            later = frozenset([g for g in new if g in self.withheld or g in deleting])
            if later:
                self._work.require_sync(session)  # after its answer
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
