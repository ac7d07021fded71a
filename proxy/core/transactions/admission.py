"""Finds or makes the session of a client's request, and checks that the client may touch it."""

from typing import Final

from proxy.core.apps.base import Kind, Profile, used_units
from proxy.core.peers import Link
from proxy.core.relay import Capability, Endpoint, Hop, Relayed, shares
from proxy.core.sessions import EMPTY, Event, Session, State, has_suffix, membership, numbering
from proxy.core.sessions.bindings import apn_in
from proxy.core.transactions.authorization import InitialRequest, UpdateRequest
from proxy.core.transactions.client_request import ClientRequest
from proxy.core.transactions.termination import TerminationRequest
from proxy.core.transactions.tracker import Tracker
from proxy.policy import facts
from proxy.wire import NONE, GroupAvps, Message, Refusal, answers, avp, codes

MAX_SESSION_ID_SIZE: Final = 1024


class Sessionless(Relayed):
    """A request of a tracked application that has no session: only group AVPs are taken off."""

    def __init__(self, tracker: Tracker, source: Hop, link: Link, request: Message) -> None:
        super().__init__(tracker.forwarder, source, link, request)
        self._usage = tracker.usage

    def passed_on(self, message: Message) -> bytes:
        return message.plain_body()

    def answered(self, hop: Hop, answer: Message) -> None:
        self._usage.note(self.source, self.request, answer.result)
        super().answered(hop, answer)

    def failed(self, refusal: Refusal) -> None:
        self._usage.note(self.source, self.request, refusal.result)
        super().failed(refusal)


def has_opened(session: Session | None, request: Message) -> bool:
    """As far as this request goes. One that was given up before its first answer has no groups."""
    if session is None or session.is_pending():
        return False
    unanswered = session.state is State.LOST and session.membership == EMPTY
    return not (unanswered and numbering.is_repeat(session, request))


def admit(
    tracker: Tracker,
    source: Hop,
    link: Link,
    request: Message,
    session: Session | None,
    kind: Kind,
    client_groups: GroupAvps,
) -> ClientRequest | None:
    """Check the request's session, or make one. Returns None if it has none, or raises Refusal."""
    client = None if session is None else session.client
    if client is None or client.hop is not source or client.host != request.origin_host:
        client = tracker.endpoints.get(
            source, request.application, request.origin_host, request.origin_realm
        )
    client.heard = tracker.node.now
    client.ids.own = request.end_to_end
    if client_groups is not NONE:
        client.capability = Capability.AWARE
    if session is not None:
        _resume(tracker, session, request, client, kind)
    first = session is None or session.is_final()
    bound = False
    profile = tracker.profiles[request.application] if session is None else session.profile
    resent = request.flags & codes.RETRANSMITTED != 0
    reopens = not profile.takes_audits and kind is not Kind.ENDS and tracker.ended.forget(request)
    if session is None or first:
        session, bound = _begin(tracker, request, profile, client, kind)
        if session is None:
            return None
    if kind is Kind.OPENS:
        transaction: ClientRequest = InitialRequest(
            tracker, link, request, client, session, client_groups
        )
    elif kind is Kind.UPDATES:
        transaction = UpdateRequest(tracker, link, request, client, session, client_groups)
    elif kind is Kind.ENDS:
        transaction = TerminationRequest(tracker, link, request, client, session, client_groups)
    else:
        transaction = ClientRequest(tracker, link, request, client, session, client_groups)
    transaction.first, transaction.bound = first, bound
    if reopens and resent:  # or the server would give its stored answer, for what has ended
        transaction.end_to_end = client.ids.next()
        transaction.flags &= ~codes.RETRANSMITTED
    return transaction


def _begin(
    tracker: Tracker, request: Message, profile: Profile, client: Endpoint, kind: Kind
) -> tuple[Session | None, bool]:
    """Also returns whether a binding has chosen its server."""
    table, limit = tracker.table, tracker.node.max_sessions
    if not request.session_id and kind is not Kind.OTHER:
        raise answers.missing(codes.SESSION_ID, "Session-Id")
    if len(request.session_id) > MAX_SESSION_ID_SIZE or has_suffix(request.session_id):
        reason = f"Session-Id is not UTF-8 of at most {MAX_SESSION_ID_SIZE} bytes"
        raise Refusal(codes.INVALID_AVP_VALUE, reason, avp.encode(codes.SESSION_ID, b""))
    if kind is Kind.OTHER:
        return None, False
    closed = "the state store is failing" if tracker.store_failing else tracker.closed
    closed = "" if profile.needs_binding else closed  # its UE has no other way to its PCRF
    total = len(table.sessions)
    if closed or not shares.has_room(total, limit, client.hop.sessions, tracker.node.clients):
        if kind is Kind.OPENS and not profile.needs_binding:  # a call can do without being kept
            tracker.node.drop("shed")
            raise (
                Refusal(codes.TOO_BUSY, closed)
                if closed
                else shares.no_room("sessions", limit, total)
            )
        if not tracker.ended.remembers(request):  # or it has to be renumbered
            return None, False
    router, policy, binding = tracker.forwarder.router, tracker.wanted.policy, None
    kept = policy.facts(request)
    try:
        hop, binding = tracker.selection.choose(client.hop, request, kept, ())
    except Refusal:
        servers = router.servers(request.destination_realm, request.application)
        if kind is not Kind.ENDS or not servers or not used_units(request):
            return None, False
        # The usage waits for this one.
        hop = router.named(request.destination_host, is_server=True) or servers[0]
    if binding is not None and not profile.binds:  # an AF seldom knows the IMSI or the APN
        shared = kept[0] if apn_in(kept[0]) else policy.intern(kept[0] + binding.apn)
        kept = shared, facts.with_identities(kept[1], binding.identities)
    ends = table.ends(profile, client, tracker.selection.endpoint(hop, request, binding))
    return tracker.lifecycle.create(request, ends, policy, kind, kept), binding is not None


def _resume(
    tracker: Tracker, session: Session, request: Message, client: Endpoint, kind: Kind
) -> None:
    if client is not session.client:
        if not session.client.accepts_client(client.hop):
            raise tracker.forwarder.forbid(client.hop, "the session belongs to another client")
        if kind is not Kind.OTHER:
            # Its copies wait in the old client's lane, where no later message would find them.
            tracker.to_client.promote(session, supersedes=True)
            tracker.to_server.promote(session)
            groups = session.membership
            if client.name != session.client.name:
                groups = membership.forgotten_by_client(groups)
            tracker.table.rebind(session, client, session.server, groups)
    if kind is Kind.ENDS or kind is Kind.OTHER:
        return
    tracker.work.alive(session)
    opens = kind is Kind.OPENS
    # After the proxy's termination, the server's stored answer would be for a session that is gone.
    if not session.is_live() and not (opens and _repeats_too_late(session, request)):
        tracker.lifecycle.report(session, Event.INITIAL_REQUEST if opens else Event.UPDATE_REQUEST)
    if session.is_owed() and (opens or not session.profile.numbered):  # an AAR could open it anew
        raise Refusal(codes.UNABLE_TO_COMPLY, "a session with this Session-Id is being ended")
    # A group's termination has ended it, and its client may not have counted it as a member.
    if session.was_terminated() and not session.termination and not used_units(request):
        raise Refusal(codes.UNKNOWN_SESSION_ID, "the client has ended the session")


def _repeats_too_late(session: Session, request: Message) -> bool:
    return (
        session.is_owed() and numbering.has_spent(session) and numbering.is_repeat(session, request)
    )
