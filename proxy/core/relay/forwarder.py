"""Sends requests and matches their answers, with deadlines and failover (RFC 6733 §5.5, §6.2)."""

from collections.abc import Callable
from typing import Final

from proxy.core.peers import Link, Node
from proxy.core.relay import rewriting
from proxy.core.relay.doic import Doic
from proxy.core.relay.end_to_end import EndToEndIds
from proxy.core.relay.failures import Failures, Subject, carried_facts, subject_of
from proxy.core.relay.hiding import Mask
from proxy.core.relay.hop import Hop, Transaction
from proxy.core.relay.jobs import SLICE, Jobs
from proxy.core.relay.overload import Overload
from proxy.core.relay.routing import Router
from proxy.policy.policy import Policy
from proxy.policy.rewrites import Rewrites
from proxy.wire import Refusal, answers, codes
from proxy.wire.message import (
    FROM_OTHER_HOST,
    HAS_OVERLOAD_AVP,
    Message,
)

_MAX_HOPS_TRIED: Final = 3
_MAX_EXPIRED: Final = 4096
_MAX_EXPIRED_BYTES: Final = 8 << 20


class Forwarder:
    def __init__(self, node: Node) -> None:
        self.node = node
        self.router = Router(node)
        self.overload = Overload(node)
        self.doic = Doic(node, self.router)
        self.ids = EndToEndIds(node)
        self.jobs = Jobs(node)
        self.failures = Failures(node)
        self.subject_of: Callable[[Hop, Message], Subject] = _stateless  # until sessions are kept
        self.select: Callable[[Hop, Message, tuple[Hop, ...]], Hop] = self._by_realm  # likewise
        self._rewrites: Rewrites | None = None
        self._mask = Mask(node)
        self._unchecked: list[Hop] = []  # for deadlines, in this round of ticks
        self._pausing = 0

    def configure(self, policy: Policy) -> None:
        self._rewrites = policy.rewrites if policy.rewrites.each else None
        self.doic.configure()

    def send(self, hop: Hop, transaction: Transaction) -> None:
        peer = hop.peer
        via = transaction.via = peer.link_for(transaction.application, transaction.body)
        if via is None:
            self._fail(hop, transaction, "is not connected")
            return
        hop_by_hop = peer.next_hop_by_hop()
        (hop.patient if transaction.patient else hop.pending)[hop_by_hop] = transaction
        transaction.sent = self.node.now
        if via.usable:
            self._write(hop, via.link, hop_by_hop, transaction)
        else:
            hop.withheld.append(hop_by_hop)

    def reply(
        self,
        source: Hop,
        link: Link,
        request: Message,
        result: int,
        data: bytes,
        relayed: Transaction | None = None,
    ) -> None:
        """Send the answer to a peer's request, on the link that the request came by."""
        source.unanswered -= 1
        source.unanswered_bytes -= len(request.data)
        if link.closed:
            self.node.drop("link_closed")
            return
        source.sent.add(request.application, request.command, result or 1)
        if self._rewrites is not None:
            facts = None if relayed is None else relayed.facts()
            data = rewriting.answer(self._rewrites, source, request, data, facts)
        masked = source.masked and (relayed is None or relayed.crosses)
        link.send(self._mask.answer(data, request) if masked else data)

    def refuse(self, source: Hop, link: Link, request: Message, refusal: Refusal) -> None:
        """For a request that has no transaction."""
        self.failures.refused(self.subject_of(source, request), refusal)
        data = answers.error(request, self.node.origin, refusal)
        self.reply(source, link, request, refusal.result, data)

    def note_failure(
        self, transaction: Transaction, refusal: Refusal, timed_out: bool = False
    ) -> None:
        if not transaction.has_failed:
            transaction.has_failed = True
            self.failures.refused(transaction.subject(), refusal, timed_out)

    def note_answer(self, transaction: Transaction, hop: Hop, answer: Message) -> None:
        """This answer is its last."""
        if codes.is_failure(answer.result) and not transaction.has_failed:
            transaction.has_failed = True
            self.failures.rejected(transaction.subject(), hop.name, answer)

    def name_absent_peer(self, source: Hop, request: Message, refusal: Refusal) -> None:
        """A request with no route has no next hop, but often only one could have taken it."""
        if refusal.result != codes.UNABLE_TO_DELIVER:
            return
        named = self.router.named(request.destination_host, not source.is_server)
        hops = [] if named is None else [named]
        if named is None and not source.is_server:
            hops = self.router.servers(request.destination_realm, request.application)
        if len(hops) == 1 and not hops[0].is_up():
            refusal.peer = hops[0].name

    def forbid(self, source: Hop, reason: str) -> Refusal:
        self.node.drop("forbidden")
        self.node.log("warning", "request forbidden", peer=source.peer.label, reason=reason)
        return Refusal(codes.AUTHORIZATION_REJECTED, reason)

    def receive_answer(self, hop: Hop, answer: Message) -> None:
        hop.received.add(answer.application, answer.command, answer.result or 1)
        hop.answers += 1
        transaction = hop.pending.pop(answer.hop_by_hop, None)
        if transaction is None:
            transaction = hop.patient.pop(answer.hop_by_hop, None)
        if transaction is None:
            hop.delays += self.node.request_timeout
            self._receive_unexpected(hop, answer)
            return
        delay = self.node.now - transaction.sent
        hop.latency.observe(delay)
        if not transaction.patient:
            hop.delays += delay
        fault = answer.fault or answer.overlong_name()
        if fault is not None or answer.command != transaction.command:
            self.node.drop("malformed_answer")
            why = fault.reason if fault else "it is for another command"
            self._fail(hop, transaction, f"sent a malformed answer: {why}")
            return
        if answer.marks & HAS_OVERLOAD_AVP:
            answer = self.doic.answer(hop, transaction, answer)
        if answer.origin_host == self.node.identity:
            answer = self._mask.without_borrowed_text(answer, hop.is_server)
        if codes.is_success(answer.result):
            transaction.answered(hop, answer)
        elif not self._retry(hop, transaction, answer):
            _mark_other_host(transaction, hop, answer)
            if not transaction.may_repeat:
                self.note_answer(transaction, hop, answer)
            transaction.answered(hop, answer)

    def failback(self, hop: Hop) -> None:
        withheld, hop.withheld = hop.withheld, []
        for hop_by_hop in withheld:
            transaction = hop.pending.get(hop_by_hop) or hop.patient.get(hop_by_hop)
            via = None if transaction is None else transaction.via
            if transaction is not None and via is not None and via.usable:
                self._write(hop, via.link, hop_by_hop, transaction)
            elif transaction is not None:
                hop.withheld.append(hop_by_hop)

    def failover(self, hop: Hop, link: Link) -> None:
        def resend(hop_by_hop: int) -> None:
            transaction = hop.pending.pop(hop_by_hop, None) or hop.patient.pop(hop_by_hop, None)
            if transaction is None:
                return
            transaction.flags |= codes.RETRANSMITTED  # §5.5.4
            stale = transaction.is_overtaken()
            if not stale and hop.peer.link_for(transaction.application, transaction.body):
                self.send(hop, transaction)
            elif stale or not self._retry(hop, transaction, None):
                self._give_up(hop, hop_by_hop, transaction, "was lost before it answered")

        if not hop.peer.links:
            hop.expired, hop.expired_bytes, hop.withheld = {}, 0, []
        both = hop.pending, hop.patient
        lost = [k for each in both for k, t in each.items() if t.via and t.via.link is link]
        self.jobs.begin(lost, resend)

    def tick(self) -> None:
        timeouts = self.node.config.timeouts
        self.overload.measure(self.router.hops.values())
        self.doic.tick()
        unchecked = self._unchecked or list(self.router.hops.values())
        self._unchecked = unchecked[SLICE:]
        for hop in unchecked[:SLICE]:
            if hop.pending:
                self._expire(hop, hop.pending, timeouts.request, "timeouts.request")
            if hop.patient:
                self._expire(hop, hop.patient, timeouts.group, "timeouts.group")

    def abandon(self, why: str) -> None:
        for hop in list(self.router.hops.values()):
            lost = {**hop.pending, **hop.patient}
            hop.pending, hop.patient = {}, {}
            for hop_by_hop, transaction in lost.items():
                self._give_up(hop, hop_by_hop, transaction, why)

    def pending(self) -> int:
        return self._pausing + sum([hop.awaited() for hop in self.router.hops.values()])

    def pause(self, delay: float, resume: Callable[[], None]) -> None:
        """For a request that is to be sent again. It stays pending, so that a stop waits for it."""

        def over() -> None:
            self._pausing -= 1
            resume()

        self._pausing += 1
        self.jobs.after(delay, over)

    def _by_realm(self, source: Hop, request: Message, tried: tuple[Hop, ...]) -> Hop:
        return self.router.route(request, to_server=True, tried=tried)

    def _write(self, hop: Hop, link: Link, hop_by_hop: int, request: Transaction) -> None:
        body, end_to_end = request.body, request.end_to_end
        if self.doic.active:
            body = self.doic.request(hop, request, body)
        if self._rewrites is not None:
            body = rewriting.request(self._rewrites, hop, request, body)
        if hop.masked and request.crosses:
            body, whose = self._mask.request(body)
            own = self.ids.of(self.node.name)
            own.own = self.node.next_end_to_end()
            end_to_end = self._mask.end_to_end(whose, end_to_end, own.next())
        hop.sent.add(request.application, request.command, 0)
        flags, command, application = request.flags, request.command, request.header_application
        link.send_parts(flags, command, application, hop_by_hop, end_to_end, body)

    def _retry(self, hop: Hop, transaction: Transaction, answer: Message | None) -> bool:
        transaction.tried += (hop,)
        if len(transaction.tried) >= _MAX_HOPS_TRIED:
            return False
        other = transaction.reroute(hop, answer)
        if other is None:
            return False
        self.node.count("failovers")
        self.send(other, transaction)
        return True

    def _expire(self, hop: Hop, pending: dict[int, Transaction], limit: float, name: str) -> None:
        overdue: list[int] = []
        for hop_by_hop, transaction in pending.items():
            if self.node.now - transaction.sent < limit or len(overdue) == 4 * SLICE:
                break
            overdue.append(hop_by_hop)
        for hop_by_hop in overdue:
            transaction = pending.pop(hop_by_hop)
            if transaction.via is not None and transaction.via.link.heard <= transaction.sent:
                hop.stalled_at = self.node.now
                hop.peer.probe()
            self.node.count("timeouts")
            hop.timeouts += 1
            why = f"did not answer within {name}"
            self._give_up(hop, hop_by_hop, transaction, why, timed_out=True)

    def _give_up(
        self, hop: Hop, hop_by_hop: int, transaction: Transaction, why: str, timed_out: bool = False
    ) -> None:
        if hop.peer.links:
            if len(hop.expired) >= _MAX_EXPIRED or hop.expired_bytes > _MAX_EXPIRED_BYTES:
                hop.expired = dict(list(hop.expired.items())[(len(hop.expired) + 1) // 2 :])
                hop.expired_bytes = sum([kept.size() for kept in hop.expired.values()])
            hop.expired[hop_by_hop] = transaction
            hop.expired_bytes += transaction.size()
        self._fail(hop, transaction, why, timed_out)

    def _fail(self, hop: Hop, transaction: Transaction, why: str, timed_out: bool = False) -> None:
        refusal = self.undeliverable(hop, why)
        self.note_failure(transaction, refusal, timed_out)
        transaction.failed(refusal)

    def _receive_unexpected(self, hop: Hop, answer: Message) -> None:
        transaction = hop.expired.pop(answer.hop_by_hop, None)
        self.node.drop("unexpected_answer" if transaction is None else "late_answer")
        if transaction is not None and not (answer.fault or answer.overlong_name()):
            _mark_other_host(transaction, hop, answer)
            transaction.late(hop, answer)

    def undeliverable(self, hop: Hop, why: str) -> Refusal:
        hide = self.node.config.hide
        hidden = hide.servers if hop.is_server else hide.clients
        who = "the next hop" if hidden else hop.peer.label
        refusal = Refusal(codes.UNABLE_TO_DELIVER, f"{who} {why}")
        refusal.peer = hop.name
        return refusal


def _stateless(source: Hop, request: Message) -> Subject:
    return subject_of(source.name, request, carried_facts(request))


def _mark_other_host(transaction: Transaction, hop: Hop, answer: Message) -> None:
    if answer.result == codes.UNKNOWN_SESSION_ID and not transaction.is_from_holder(hop, answer):
        answer.marks |= FROM_OTHER_HOST
