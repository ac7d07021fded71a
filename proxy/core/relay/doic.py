"""The proxy as a reacting node for overload reports (RFC 7683), with load reports (RFC 8583).

Until a peer has `overload_control`, the proxy is no such node, and leaves all this to its peers.
"""

from typing import Final

from proxy.core.peers import Node
from proxy.core.relay.hop import Hop, Transaction
from proxy.core.relay.overload import NEW_SESSION, TERMINATION
from proxy.core.relay.routing import Router, serves
from proxy.wire import Message, avp, build, codes, overload_avps, scan
from proxy.wire.message import HAS_OVERLOAD_AVP
from proxy.wire.overload_avps import HOST, REALM, Olr

_MAX_REPORTS: Final = 1024  # from one peer
_LONGEST_RECOVERY: Final = 10.0
_LOAD_VALIDITY: Final = 30.0
_ROLLOVER: Final = (1 << 64) // 100
_PATIENCE: Final = 32.0  # requests that are owed before one in mid-session is taken

Key = tuple[bool, int, int, bytes]
"""Whether it is about servers, the application, the report type, and the host or realm."""


class Report:
    """Overload control state (§5.2.1.1)."""

    def __init__(self, hop: Hop, olr: Olr, now: float) -> None:
        self.hop = hop
        self.type = olr.type
        self.sequence = olr.sequence
        self.reduction = max(olr.reduction, 0) / 100
        self.received = now
        self.until = now + olr.validity
        self.recovery = min(olr.validity / 2, _LONGEST_RECOVERY)
        self.owed = 0.0  # requests that should have been abated, and have not

    def share(self, now: float) -> float:
        """Of the requests, to be abated. After its time it falls gradually (§5.2.2)."""
        if now < self.until:
            return self.reduction
        left = self.until + self.recovery - now
        return self.reduction * left / self.recovery if left > 0 else 0.0

    def selects(self, now: float, threshold: float) -> bool:
        """Each request counts. New sessions are taken first, and terminations never."""
        share = self.share(now)
        self.owed = min(self.owed + share, _PATIENCE + 1) if share else 0.0
        least = 1.0 if threshold <= NEW_SESSION else 1 + _PATIENCE * (1 - share)
        if threshold >= TERMINATION or self.owed < least:
            return False
        self.owed -= 1
        return True


class Doic:
    def __init__(self, node: Node, router: Router) -> None:
        self.active = False
        self.reports: dict[Key, Report] = {}
        self._node = node
        self._router = router
        self._loaded: dict[Hop, float] = {}  # until when each one's load counts
        self._expired = 0

    def configure(self) -> None:
        config = self._node.config
        self.active = any(peer.overload_control for peer in (*config.client, *config.server))
        self._expired = 0
        self.tick()

    def tick(self) -> None:
        node = self._node
        if not (self.reports or self._loaded) or node.second == self._expired:
            return
        self._expired = node.second
        late = node.request_timeout  # an answer may still come with an older report
        for key, report in list(self.reports.items()):
            if node.now > report.until + report.recovery + late or not report.hop.controls_overload:
                del self.reports[key]
                report.hop.reports -= 1
        for hop, until in list(self._loaded.items()):
            if node.now > until or not hop.controls_overload:
                del self._loaded[hop]
                hop.load = -1

    # Messages

    def request(self, hop: Hop, transaction: Transaction, body: bytes) -> bytes:
        """As it leaves (§5.1.1, §5.1.3)."""
        request, own = scan(body), overload_avps.SUPPORTED if hop.controls_overload else b""
        if not request.marks & HAS_OVERLOAD_AVP:
            return body + own
        if hop.controls_overload and self._reacts_itself(transaction.asker()):
            return request.without(overload_avps.KEYS - {codes.OC_SUPPORTED_FEATURES})
        return request.without(overload_avps.KEYS) + own

    def answer(self, hop: Hop, transaction: Transaction, answer: Message) -> Message:
        """Acts on the answer to a pending request. Returns what may be passed on (§10)."""
        asker, body = transaction.asker(), b""
        passes = hop.controls_overload and self._reacts_itself(asker)
        for key, whole in answer.avps():
            if key not in overload_avps.KEYS:
                kept = True
            elif not self.active:
                kept = asker is not None or key == codes.LOAD
            elif not hop.controls_overload:
                kept = False
            elif key == codes.OC_OLR:
                kept = self._note_report(hop, transaction, answer, whole) and passes
            else:
                kept = (key != codes.LOAD or self._note_load(hop, whole)) and passes
            body += whole if kept else b""
        ids = answer.header_application, answer.hop_by_hop, answer.end_to_end
        return Message(build(answer.flags, answer.command, *ids, body))

    # Abatement

    def select(
        self, transaction: Transaction, request: Message, hop: Hop, host: bytes, threshold: float
    ) -> Report | None:
        """The report that this request is to be abated for. `host` is the one that will get it."""
        now, named = self._node.now, request.destination_host.lower()
        reacts = self._reacts_itself(transaction.asker())
        if not reacts and (not named or named in self._node.names) and transaction.is_unbound():
            realm = request.destination_realm.lower()
            realm = realm if serves(hop, realm) else hop.realm().lower()  # as after a route
            report = self.reports.get((hop.is_server, request.application, REALM, realm))
            if report is not None and report.selects(now, threshold):
                return report
        if reacts and named == host:  # otherwise its sender cannot know the proxy's choice
            return None
        report = self.reports.get((hop.is_server, request.application, HOST, host))
        return report if report is not None and report.selects(now, threshold) else None

    def overloaded(self, application: int) -> tuple[Hop, ...]:
        """The servers that no request should be diverted to, the drained among them."""
        hops = self._router.server_hops.values()
        return tuple([h for h in hops if h.peer.draining or self.share(h, application, h.name)])

    def share(self, hop: Hop, application: int, host: bytes) -> float:
        report = self.reports.get((hop.is_server, application, HOST, host))
        return 0.0 if report is None else report.share(self._node.now)

    def window(self, hop: Hop, application: int, host: bytes, window: int, spared: bool) -> int:
        """The proxy's own requests wait for that share of each second, unless they are `spared`."""
        report, now = self.reports.get((hop.is_server, application, HOST, host)), self._node.now
        if report is None:
            return window
        share = report.share(now)
        return 0 if now % 1 < share and not spared else max(1, int(window * (1 - share)))

    def _reacts_itself(self, asker: Hop | None) -> bool:
        """One from which the other side is hidden could not tell whom a report is about."""
        return asker is not None and asker.controls_overload and not asker.masked

    def _note_report(
        self, hop: Hop, transaction: Transaction, answer: Message, whole: bytes
    ) -> bool:
        """Returns whether it is this peer's to make (§10.1)."""
        olr, host = overload_avps.olr(avp.value_of(whole)), answer.origin_host.lower()
        name = host if olr.type == HOST else answer.origin_realm.lower()
        behind = hop.peer.settings.agent and self._router.named(host, hop.is_server) is None
        own = (host == hop.name or behind) and bool(name)
        if not own or not (olr.type == HOST or (olr.type == REALM and serves(hop, name))):
            self._node.drop("overload_report")
            return False
        is_loss = overload_avps.selects_loss(answer.values(codes.OC_SUPPORTED_FEATURES))
        if is_loss and olr.sequence >= 0 and (0 <= olr.reduction <= 100 or not olr.validity):
            self._put((hop.is_server, transaction.application, olr.type, name), hop, olr)
        return True

    def _put(self, key: Key, hop: Hop, olr: Olr) -> None:
        """§5.2.1.3."""
        known, now = self.reports.get(key), self._node.now
        if known is not None:
            rolled_over = known.sequence >= 99 * _ROLLOVER and olr.sequence <= _ROLLOVER
            if olr.sequence <= known.sequence and not rolled_over:
                return
            known.hop.reports -= 1
        elif hop.reports >= _MAX_REPORTS:
            self._node.drop("overload_report")
            return
        report = self.reports[key] = Report(hop, olr, now)
        hop.reports += 1
        before = 0.0 if known is None else known.share(now)
        if known is not None and report.share(now):
            report.owed = known.owed
        if report.share(now) != before:
            about, percent = avp.printable(key[3]), round(100 * report.share(now))
            fields = {"peer": hop.peer.label, "about": about, "reduction": percent}
            self._node.log("warning" if percent else "info", "overload report", **fields)

    def _note_load(self, hop: Hop, whole: bytes) -> bool:
        """Returns whether it may be passed on, as a peer's may not (RFC 8583 §6.2)."""
        load = overload_avps.load(avp.value_of(whole))
        if load.source == hop.name and 0 <= load.value <= overload_avps.IDLE:
            hop.load, self._loaded[hop] = load.value, self._node.now + _LOAD_VALIDITY
        return load.type == HOST
