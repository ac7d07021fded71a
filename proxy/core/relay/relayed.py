"""A peer's request, from its arrival to its answer."""

from proxy.core.peers import Link
from proxy.core.relay.failures import Subject
from proxy.core.relay.forwarder import Forwarder
from proxy.core.relay.hop import Facts, Hop, Transaction
from proxy.core.relay.overload import ORDINARY, TERMINATION
from proxy.policy.fields import Context
from proxy.wire import Refusal, answers, avp, codes, overload_avps
from proxy.wire.message import (
    HAS_OVERLOAD_AVP,
    HAS_PROXY_INFO,
    Message,
    build,
    replace,
)


class Relayed(Transaction):
    """A peer's request, passed on as it came. Subclasses add what a session needs."""

    def __init__(self, forwarder: Forwarder, source: Hop, link: Link, request: Message) -> None:
        super().__init__(
            request.flags, request.command, request.application, request.end_to_end, b""
        )
        self.header_application = request.header_application
        self.forwarder = forwarder
        self.source = source
        self.link = link
        self.request = request

    def start(self) -> None:
        self.body = self.passed_on(self.request) + self.source.route_record
        try:
            hop = self._route(to_server=not (self.source.is_server and self.crosses))
        except Refusal as refusal:
            self.forwarder.name_absent_peer(self.source, self.request, refusal)
            self.failed(refusal)
            return
        self.send(hop, unaddressed=True)

    def size(self) -> int:
        return len(self.body) + len(self.request.data)

    def subject(self) -> Subject:
        return self.forwarder.subject_of(self.source, self.request)

    def facts(self) -> Facts | None:
        if self.source.is_server:
            return None
        request = self.request
        return Context(self.source.name, request.origin_realm.lower(), self.application), b"", b""

    def passed_on(self, message: Message) -> bytes:
        return message.body

    def send(self, hop: Hop, unaddressed: bool = False) -> None:
        ends = codes.is_termination(self.command, self.request.request_type)
        share = TERMINATION if ends else ORDINARY
        if self.forwarder.doic.reports:
            other = self.abate(hop, self.host_at(hop), share)
            if other is None:
                return
            hop = other
        if unaddressed:
            self.address(hop)
        refusal = self.forwarder.overload.check(self.source, self.link, self.request, hop, share)
        if refusal is None:
            self.forwarder.send(hop, self)
        else:
            self.failed(refusal)

    # Overload reports (RFC 7683 §5.2.2)

    def abate(self, hop: Hop, host: bytes, threshold: float) -> Hop | None:
        """This hop, or another. Without one, the request has failed."""
        doic, node = self.forwarder.doic, self.forwarder.node
        threshold = TERMINATION if self.is_spared() else threshold
        report = doic.select(self, self.request, hop, host, threshold)
        if report is None:
            return hop
        tried, self.tried = self.tried, (hop, *self.tried, *doic.overloaded(self.application))
        other = self.divert(hop) if report.type == overload_avps.HOST and hop.is_server else None
        self.tried = tried
        if other is not None:
            node.count("overload_diverted")
            return other
        node.count("overload_throttled")
        refusal = Refusal(codes.UNABLE_TO_COMPLY, "the next hop has reported overload")  # §8
        refusal.peer = hop.name
        self.failed(refusal)
        return None

    def divert(self, hop: Hop) -> Hop | None:
        named = self.request.destination_host.lower()
        return (
            None
            if named and named not in self.forwarder.node.names
            else self.alternative(hop, None)
        )

    def host_at(self, hop: Hop) -> bytes:
        """The host that gets the request through this hop, as far as is known."""
        return (self.request.destination_host.lower() if hop.relays else b"") or hop.name

    def is_spared(self) -> bool:
        """A retransmission may have been acted on, and must not get another result."""
        return self.request.flags & codes.RETRANSMITTED != 0

    def is_unbound(self) -> bool:
        return True

    def asker(self) -> Hop | None:
        request = self.request
        asks = request.marks & HAS_OVERLOAD_AVP and request.values(codes.OC_SUPPORTED_FEATURES)
        return self.source if asks else None

    # Routing

    def _route(self, to_server: bool) -> Hop:
        if to_server:
            return self.forwarder.select(self.source, self.request, self.tried)
        return self.forwarder.router.route(self.request, to_server=False, tried=self.tried)

    def address(self, hop: Hop) -> None:
        """Mend a Destination-Host that names the proxy, or a peer that `hop` stands in for."""
        host = self.request.destination_host
        forwarder = self.forwarder
        if (not host or host == hop.identity) and not self.source.masked:
            return
        named = forwarder.router.named(host, hop.is_server)
        if host.lower() in forwarder.node.names and hop.relays:
            parts = [whole for key, whole in avp.split(self.body) if key != codes.DESTINATION_HOST]
            self.body = b"".join(parts)
        elif host.lower() in forwarder.node.names or (named not in (None, hop) and not hop.relays):
            self.body = replace(self.body, {codes.DESTINATION_HOST: hop.identity})
        if (
            self.source.masked
            and self.crosses
            and self.request.destination_realm == forwarder.node.realm
        ):
            self.body = replace(self.body, {codes.DESTINATION_REALM: hop.realm()})

    def reroute(self, lost: Hop, answer: Message | None) -> Hop | None:
        hop = self.alternative(lost, answer)
        if hop is not None:
            self.body = self.passed_on(self.request) + self.source.route_record
            self.address(hop)
        return hop

    def alternative(self, lost: Hop, answer: Message | None) -> Hop | None:
        router = self.forwarder.router
        if answer is not None and not lost.is_server and not lost.peer.settings.agent:
            return None  # a client has no say in what another client is sent
        if answer is not None and answer.meaning == codes.REDIRECT_INDICATION:
            return router.redirected(answer, lost.is_server, self.tried)
        if answer is not None and not self.may_retry(answer.meaning):
            return None
        try:
            return self._route(to_server=lost.is_server)
        except Refusal:
            return None

    def may_retry(self, result: int) -> bool:
        return result in (codes.UNABLE_TO_DELIVER, codes.TOO_BUSY)  # §7.1.3

    def answered(self, hop: Hop, answer: Message) -> None:
        self.reply(answer.result, self.restore(hop, answer, self.passed_on(answer)))

    def failed(self, refusal: Refusal) -> None:
        self.refuse(refusal)

    def refuse(self, refusal: Refusal) -> None:
        forwarder = self.forwarder
        forwarder.note_failure(self, refusal)
        self.reply(refusal.result, answers.error(self.request, forwarder.node.origin, refusal))

    def restore(self, hop: Hop, answer: Message, body: bytes) -> bytes:
        """The answer with this body, under the ids that the request came with."""
        request = self.request
        if hop.masked and self.crosses and request.marks & HAS_PROXY_INFO:
            body += request.only(answers.PROXY_INFO)
        if answer.session_id != request.session_id and request.session_id:
            body = replace(body, {codes.SESSION_ID: request.session_id})  # never another's
        flags, command, application = answer.flags, answer.command, answer.header_application
        return build(flags, command, application, request.hop_by_hop, request.end_to_end, body)

    def reply(self, result: int, data: bytes) -> None:
        self.forwarder.reply(self.source, self.link, self.request, result, data, self)
