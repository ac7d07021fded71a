"""Finds or makes the session of a client's request, and checks that the client may touch it."""

from typing import Final

from proxy.core.apps.base import Kind, Profile, has_usage
from proxy.core.peers.link import Link
from proxy.core.relay.endpoints import Capability, Endpoint
from proxy.core.relay.forwarder import Relayed
from proxy.core.relay.hop import Hop
from proxy.core.sessions import membership
from proxy.core.sessions.membership import EMPTY
from proxy.core.sessions.table import (
    ADOPTING,
    DROPPED,
    DURABLE,
    ENDED,
    METERED,
    OPEN,
    OPENING,
    OWED,
    OWN_TO_SERVER,
    SUFFIX,
    SUFFIXED,
    Session,
    alias,
)
from proxy.core.transactions.client_requests import ClientRequest, forget_stray, guess
from proxy.core.transactions.tracker import Tracker
from proxy.wire import answers, avp, codes
from proxy.wire.avp import Refusal
from proxy.wire.group_avps import NONE, GroupAvps
from proxy.wire.message import Message

MAX_SESSION_ID_SIZE: Final = 1024


class Sessionless(Relayed):
    """A request of a tracked application that has no session: only group AVPs are taken off."""

    def __init__(self, tracker: Tracker, source: Hop, link: Link, request: Message) -> None:
        super().__init__(tracker.forwarder, source, link, request)
        self._lifecycle = tracker.lifecycle

    def passed_on(self, message: Message) -> bytes:
        return message.plain_body()

    def answered(self, hop: Hop, answer: Message) -> None:
        self._lifecycle.note_usage(self.request, answer.result)
        super().answered(hop, answer)

    def failed(self, refusal: Refusal) -> None:
        self._lifecycle.note_usage(self.request, refusal.result)
        super().failed(refusal)


def admit(
    tracker: Tracker, source: Hop, link: Link, request: Message, profile: Profile, wishes: GroupAvps
) -> ClientRequest | None:
    """Find or make the request's session. Returns None if it has none, or raises Refusal."""
    session = tracker.table.find(request.session_id, request.application)
    kind = profile.classify(request, session is not None and session.state != OPENING)
    client = None if session is None else session.cohort.binding.client
    if client is None or client.hop is not source or client.host != request.origin_host:
        client = tracker.endpoints.get(
            source, request.application, request.origin_host, request.origin_realm
        )
    client.heard = tracker.node.now
    client.ids.own = request.end_to_end
    if wishes is not NONE:
        client.capability = Capability.AWARE
    first = session is None
    if session is None:
        session = _begin(tracker, request, profile, client, kind)
        if session is None:
            return None
    else:
        _resume(tracker, session, client, kind)
    transaction = ClientRequest(tracker, source, link, request, client, session, kind, wishes)
    transaction.first = first
    return transaction


def _begin(
    tracker: Tracker, request: Message, profile: Profile, client: Endpoint, kind: Kind
) -> Session | None:
    table, limit = tracker.table, tracker.node.max_sessions
    if not request.session_id and kind is not Kind.OTHER:
        raise answers.missing(codes.SESSION_ID, "Session-Id")
    if len(request.session_id) > MAX_SESSION_ID_SIZE or SUFFIX in request.session_id:
        reason = f"Session-Id is not UTF-8 of at most {MAX_SESSION_ID_SIZE} bytes"
        raise Refusal(codes.INVALID_AVP_VALUE, reason, avp.encode(codes.SESSION_ID, b""))
    if kind is Kind.OTHER:
        return None
    closed = "the state store is failing" if tracker.store_failing else tracker.closed
    if closed or len(table.sessions) >= limit:
        if kind is not Kind.OPENS:
            return None
        tracker.node.drop("shed")
        raise Refusal(codes.TOO_BUSY, closed or f"limits.sessions ({limit}) is reached")
    router = tracker.forwarder.router
    try:
        hop = router.route(request, True, ())
    except Refusal:
        servers = router.servers(request.destination_realm, request.application)
        if kind is not Kind.ENDS or not servers or not has_usage(request):
            return None
        hop = router.named(request.destination_host, True) or servers[0]  # the usage waits for it
    binding = table.binding(profile, client, guess(tracker, hop, request))
    session = Session(request.session_id, table.cohort(binding, EMPTY), tracker.node.second)
    session.flags = (METERED if profile.metered else 0) | (ADOPTING if kind is Kind.UPDATES else 0)
    session.shared, session.personal = tracker.assignment.policy.facts(request)
    if profile.repeated:
        session.repeated = tracker.assignment.policy.intern(request.only(profile.repeated)[:1024])
    if session.id in table.sessions:  # RFC 6733 §8.8 lets applications share a Session-Id
        session.id = alias(session.id, request.application)
        session.flags |= SUFFIXED
    table.add(session)
    forget_stray(tracker, session)
    return session


def _resume(tracker: Tracker, session: Session, client: Endpoint, kind: Kind) -> None:
    binding = session.cohort.binding
    if client is not binding.client:
        if not binding.client.accepts_client(client.hop):
            raise tracker.forbid(client.hop, "the session belongs to another client")
        if kind is not Kind.OTHER:
            tracker.to_client.promote(session, False)  # its copies wait in the old client's lane
            groups = session.cohort.membership
            if client.name != binding.client.name:
                groups = membership.forgotten_by_client(groups)
            moved = tracker.table.binding(binding.profile, client, binding.server)
            tracker.table.move(session, moved, groups)
    if kind is Kind.ENDS or kind is Kind.OTHER:
        return
    tracker.lifecycle.alive(session)
    groups = session.cohort.membership
    if groups.doom == membership.CLIENT_RESTARTED:  # it has outlived the restart
        tracker.table.regroup(session, groups._replace(doom=0))
    if session.state == OWED:
        if not session.flags & (ENDED | OWN_TO_SERVER):  # the client has it after all
            tracker.table.set_state(session, OPENING if kind is Kind.OPENS else OPEN)
        elif kind is Kind.OPENS or not binding.profile.numbered:  # an AAR could open it anew
            raise Refusal(codes.UNABLE_TO_COMPLY, "a session with this Session-Id is being ended")
    elif session.state == DROPPED and kind is Kind.OPENS:
        session.flags &= METERED | SUFFIXED | ~DURABLE
        session.number, session.shift, session.spent, session.earlier = -1, 0, 0, None
        tracker.table.set_state(session, OPENING)
