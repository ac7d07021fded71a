"""The peer state machine of RFC 6733 §5.6, with the election and the disconnect."""

from enum import Enum
from typing import Final
from zlib import crc32

from proxy.config.schema import PeerSettings, Server
from proxy.core.peers import capabilities
from proxy.core.peers.applications import Applications, ids
from proxy.core.peers.capabilities import Capabilities
from proxy.core.peers.link import Link
from proxy.core.peers.node import Node
from proxy.core.peers.open_link import OpenLink
from proxy.core.peers.watchdog import Action, Status, Watchdog
from proxy.wire import Message, Refusal, answers, avp, build, codes

MAX_LINKS: Final = 64


class State(Enum):
    CLOSED = "closed"
    WAIT_CONN_ACK = "wait-conn-ack"
    WAIT_I_CEA = "wait-i-cea"
    WAIT_CONN_ACK_ELECT = "wait-conn-ack/elect"
    WAIT_RETURNS = "wait-returns"
    I_OPEN = "i-open"
    R_OPEN = "r-open"
    CLOSING = "closing"


class Observer:
    """What the layers above hear of a peer."""

    def opened(self, peer: "Peer", state_changed: bool) -> None:
        """A capabilities exchange has succeeded, perhaps with another Origin-State-Id."""

    def failback(self, peer: "Peer") -> None:
        """A link may be sent requests."""

    def failover(self, peer: "Peer", link: Link) -> None:
        """The requests that are pending on this link cannot be expected to get answers."""

    def is_idle(self, peer: "Peer") -> bool:
        """Whether closing its link now would cost no answer."""
        return True


class Advertiser:
    def applications_for(self, peer: "Peer", theirs: Applications) -> Applications:
        """For the proxy's CER or CEA. In a CER, `theirs` is what the peer had last time."""
        raise NotImplementedError


class Peer:
    def __init__(
        self,
        node: Node,
        name: bytes,
        settings: PeerSettings,
        observer: Observer,
        advertiser: Advertiser,
    ) -> None:
        self.name = name
        self.label = avp.printable(name)
        self.settings = settings
        self.is_server = isinstance(settings, Server)
        self.configured = True  # False for a peer that only its sessions remember
        self.draining = False  # a server that gets no new session while another can take it
        self.enabled = True
        self.state = State.CLOSED
        self.capabilities = Capabilities()  # the latest, with the applications of every open link
        self.offers: list[Applications] = []  # one for each kind of link that it opens
        self.links: list[OpenLink] = []
        self.initiator: Link | None = None  # a connection being dialled
        self.usable = False  # one of its links is
        self.failed = False  # a link was lost without a DPR, so the next must prove itself
        self.failures = 0
        self.since = node.now
        self.last_heard = node.now
        self.last_error = ""
        self._node = node
        self._observer = observer
        self._advertiser = advertiser
        self._advertised: frozenset[int] = frozenset()  # in the last CER
        self._responder: tuple[Link, Message, Capabilities] | None = None  # awaits the election
        self._hop_by_hop = node.random.getrandbits(32)
        self._redial_at = 0.0
        self._reopening = False
        self._origin_states: dict[int, int] = {}  # by application

    def find(self, link: Link) -> OpenLink | None:
        for opened in self.links:
            if opened.link is link:
                return opened
        return None

    def offered(self) -> Applications:
        return frozenset([form for offer in self.offers for form in offer])

    def link_for(self, application: int, body: bytes) -> OpenLink | None:
        """One session's requests keep to one link, and so keep their order."""
        if len(self.links) == 1 and len(self.offers) == 1:
            return self.links[0] if self.links[0].takes_requests() else None
        links = [opened for opened in self.links if opened.takes_requests()]
        if application in ids(self.offered()):
            links = [opened for opened in links if opened.shared(frozenset((application,)))]
        links = [opened for opened in links if opened.usable] or links
        session_id = body[: avp.length_at(body, 0)] if len(body) >= 8 else b""
        return links[crc32(session_id) % len(links)] if links else None

    def next_hop_by_hop(self) -> int:
        self._hop_by_hop = self._hop_by_hop + 1 & 0xFFFFFFFF
        return self._hop_by_hop

    def wants_to_dial(self) -> bool:
        wanted = self.enabled and self.configured and self.settings.connect is not None
        return wanted and self.state is State.CLOSED and self._node.now >= self._redial_at

    # The events of RFC 6733 §5.6.2

    def start(self, link: Link) -> None:
        link.peer_name = self.name
        self.initiator = link
        self.state = State.WAIT_CONN_ACK

    def conn_ack(self, link: Link) -> None:
        if link is not self.initiator:
            return
        ours = self._advertiser.applications_for(self, self.offered())
        self._advertised = ids(ours)
        self._request(link, codes.CAPABILITIES_EXCHANGE, self._advertise(link, ours))
        if self._responder is None:
            self.state = State.WAIT_I_CEA
        else:
            self._elect()

    def conn_cer(self, link: Link, cer: Message, theirs: Capabilities) -> None:
        """Raises Refusal for R-Reject."""
        relays = codes.RELAY in theirs.applications
        alike = [opened for opened in self.links if relays or opened.shared(theirs.applications)]
        full = len(alike) >= self.settings.links or len(self.links) >= MAX_LINKS
        if full or self._responder is not None:
            # If the peer has restarted unseen, this makes the old connection fail at once.
            self.probe()
            raise Refusal(codes.UNABLE_TO_COMPLY, f"{self.label} is already connected")
        link.peer_name = self.name
        self._responder = link, cer, theirs
        if self.initiator is None:
            self._accept()
        elif self.state is State.WAIT_CONN_ACK:
            self.state = State.WAIT_CONN_ACK_ELECT
        else:
            self._elect()

    def receive(self, link: Link, message: Message) -> None:
        """A common message, or any message on a link that is not open."""
        opened = self.find(link)
        if link is self.initiator:
            self._receive_cea(link, message)
        elif opened is None:
            self.disconnected(link, "it did not wait for the CEA")
        elif not message.is_request:
            if message.command == codes.DEVICE_WATCHDOG:
                self._act(opened, opened.watchdog.answered(self._node.now))
            elif message.command == codes.DISCONNECT_PEER and opened.closing:
                self.disconnected(link, "disconnected by the proxy")
            else:
                self._node.drop("unexpected_answer")
        elif message.fault is not None:
            link.send(answers.error(message, self._node.origin, message.fault))
        elif message.command == codes.DEVICE_WATCHDOG:
            self._answer(link, message, self._origin_state())
        elif message.command == codes.CAPABILITIES_EXCHANGE:
            # RFC 3588 peers may repeat the CER. It changes nothing.
            ours = self._advertiser.applications_for(self, opened.theirs.forms)
            self._answer(link, message, self._advertise(link, ours))
        else:
            self._receive_dpr(opened, message)

    def stop(self, cause: int) -> None:
        for opened in self.links:
            self._send_dpr(opened, cause)
        if self._responder is not None:
            self.disconnected(self._responder[0], "stopped")
        if self.initiator is not None:
            self.disconnected(self.initiator, "stopped")

    def renegotiate(self) -> None:
        """Close each link on which the peer would now hear of other applications of its own."""
        for opened in self.links:
            ours = ids(self._advertiser.applications_for(self, opened.theirs.forms))
            if opened.shared(ours) == opened.shared(opened.advertised):
                opened.reopen_by = -1.0
            elif opened.reopen_by < 0:
                self._node.log(
                    "info", "applications changed", peer=self.label, applications=sorted(ours)
                )
                opened.reopen_by = self._node.now + self._node.request_timeout
                self._reopen_if_idle(opened)

    def _reopen_if_idle(self, opened: OpenLink) -> None:
        if self._node.now >= opened.reopen_by or self._observer.is_idle(self):
            self._reopening = True
            self._send_dpr(opened, codes.REBOOTING)

    def disconnected(self, link: Link, reason: str) -> None:
        """Peer-Disc, Conn-Nack, Timeout and Error: the link is given up."""
        link.close()
        opened = self.find(link)
        if opened is not None:
            self._lose(opened, reason)
        elif link is self.initiator:
            self.initiator = None
            if self._responder is not None:
                self._accept()
            else:
                self._close(reason, "peer unreachable")
        elif self._responder is not None and link is self._responder[0]:
            self._responder = None
            elect = self.state is State.WAIT_CONN_ACK_ELECT
            self.state = State.WAIT_CONN_ACK if elect else State.WAIT_I_CEA

    def heard(self, opened: OpenLink) -> None:
        self.last_heard = self._node.now
        self._act(opened, opened.watchdog.received(self._node.now))

    def probe(self) -> None:
        for opened in self.links:
            self._act(opened, opened.watchdog.probe())

    def tick(self) -> None:
        now = self._node.now
        if self.initiator is not None and now >= self.initiator.deadline:
            self.disconnected(self.initiator, "no CEA within timeouts.handshake")
        for opened in self.links:
            if not opened.closing:
                self._act(opened, opened.watchdog.tick(now))
                if opened.reopen_by >= 0 and not opened.link.closed:
                    self._reopen_if_idle(opened)
            elif now >= opened.link.deadline:
                self.disconnected(opened.link, "the disconnect was not completed in time")

    # The actions of RFC 6733 §5.6.3

    def _elect(self) -> None:
        self.state = State.WAIT_RETURNS
        if self._node.name > self.name:  # §5.6.4: the winner closes the connection that it dialled
            assert self.initiator is not None
            self.disconnected(self.initiator, "election won")

    def _accept(self) -> None:
        assert self._responder is not None
        link, cer, theirs = self._responder
        self._responder = None
        ours = self._advertiser.applications_for(self, theirs.forms)
        self._answer(link, cer, self._advertise(link, ours))
        self._open(link, theirs, ids(ours), State.R_OPEN)

    def _receive_cea(self, link: Link, cea: Message) -> None:
        try:
            if cea.is_request or cea.command != codes.CAPABILITIES_EXCHANGE:
                raise Refusal(0, "its first message was not a CEA")
            if not codes.is_success(cea.result):
                text = avp.printable(b" ".join(cea.values(codes.ERROR_MESSAGE)))
                raise Refusal(0, f"it refused the CER with {cea.result} {text}".strip())
            theirs = capabilities.read(cea)
            if theirs.identity.lower() != self.name:
                raise Refusal(0, f"it answered as {avp.printable(theirs.identity)}")
            capabilities.check(
                link, cea, theirs, ids(self._advertiser.applications_for(self, theirs.forms))
            )
        except Refusal as refusal:
            self.disconnected(link, refusal.reason)
            return
        if self._responder is not None:
            self._responder[0].close()
        self._responder = self.initiator = None
        self._open(link, theirs, self._advertised, State.I_OPEN)

    def _receive_dpr(self, opened: OpenLink, dpr: Message) -> None:
        self._answer(opened.link, dpr, b"")
        if dpr.number(codes.DISCONNECT_CAUSE) > codes.REBOOTING:  # §5.4.3: leave it alone
            self._redial_at = self._node.now + self._node.config.timeouts.reconnect_max
        if not opened.closing:
            self._begin_closing(opened)

    def _send_dpr(self, opened: OpenLink, cause: int) -> None:
        if not opened.closing:
            why = avp.unsigned(codes.DISCONNECT_CAUSE, cause)
            self._request(opened.link, codes.DISCONNECT_PEER, why)
            self._begin_closing(opened)

    def _open(
        self, link: Link, theirs: Capabilities, advertised: frozenset[int], state: State
    ) -> None:
        # Each of a peer's links may be a process with an Origin-State-Id of its own.
        node, states = self._node, self._origin_states
        known = [states[number] for number in theirs.applications if number in states]
        before = known[0] if known else -1 if self.links else self.capabilities.origin_state
        changed = min(before, theirs.origin_state) > 0 and theirs.origin_state != before  # §8.16
        # A peer with a link for each application still has the others while they are down.
        others = self.offers if self.links or len(self.offers) > 1 else []
        others = [offer for offer in others if ids(offer).isdisjoint(theirs.applications)]
        self.offers = [*others[1 - MAX_LINKS :], theirs.forms]
        self._origin_states = {n: states.get(n, -1) for offer in others for n in ids(offer)}
        self._origin_states |= dict.fromkeys(theirs.applications, theirs.origin_state)
        opened = OpenLink(
            link, Watchdog(node.config.timeouts.watchdog, node.random), theirs, advertised
        )
        self.links = [*self.links, opened]
        self.capabilities, self.state = theirs, state
        self.since = self.last_heard = link.heard = node.now
        self.last_error = ""
        self._links_changed()
        who = {"peer": self.label, "address": link.remote_address}
        node.log(
            "info", "peer open", **who, product=avp.printable(theirs.product), restarted=changed
        )
        failed, self.failed = self.failed, False
        self._act(opened, opened.watchdog.connection_up(node.now, after_failure=failed))
        self._observer.opened(self, changed)

    def _begin_closing(self, opened: OpenLink) -> None:
        opened.link.deadline = self._node.now + self._node.request_timeout
        opened.closing, opened.usable = True, False
        self._links_changed()

    def _links_changed(self) -> None:
        self.usable = any(opened.usable for opened in self.links)
        if self.links:
            numbers = frozenset([n for opened in self.links for n in opened.theirs.applications])
            self.capabilities = self.capabilities._replace(applications=numbers)
            if all(opened.closing for opened in self.links):
                self.state = State.CLOSING

    def _lose(self, opened: OpenLink, reason: str) -> None:
        node, level = self._node, "info" if opened.closing else "warning"
        self.links = [other for other in self.links if other is not opened]
        self.failed = not opened.closing
        self._links_changed()
        if self.links:
            node.log(level, "link closed", peer=self.label, reason=reason)
        else:
            if node.now - self.since > node.config.timeouts.reconnect:
                self.failures = 0  # a peer that accepts and drops at once still backs off
            self.since = node.now
            self._close(reason, "peer closed", level)
        self._observer.failover(self, opened.link)

    def _close(self, reason: str, event: str, level: str = "warning") -> None:
        node, timeouts = self._node, self._node.config.timeouts
        self.state = State.CLOSED
        delay = min(timeouts.reconnect * 2 ** min(self.failures, 20), timeouts.reconnect_max)
        if self._reopening and not self.failures:
            delay = 0.0
        self._reopening = False
        self._redial_at = max(self._redial_at, node.now + delay * node.random.uniform(0.75, 1.0))
        self.failures += 1
        if reason != self.last_error:
            node.log(level, event, peer=self.label, reason=reason)
        self.last_error = reason

    def _act(self, opened: OpenLink, action: Action) -> None:
        link = opened.link
        if action is Action.NONE or opened.closing:
            return
        opened.usable = opened.watchdog.status is Status.OKAY
        self._links_changed()
        if action is Action.SEND_WATCHDOG:
            self._request(link, codes.DEVICE_WATCHDOG, self._origin_state())
        elif action is Action.FAILBACK:
            self._observer.failback(self)
        elif action is Action.FAILOVER:
            self._node.log("warning", "peer suspect", peer=self.label)
            self._observer.failover(self, link)
        else:
            self.disconnected(link, "the watchdog got no answer")

    def _advertise(self, link: Link, forms: Applications) -> bytes:
        return capabilities.advertise(self._node, link, self.settings, forms)

    def _origin_state(self) -> bytes:
        return avp.unsigned(codes.ORIGIN_STATE_ID, self._node.origin_state)

    def _request(self, link: Link, command: int, body: bytes) -> None:
        both = self.next_hop_by_hop(), self._node.next_end_to_end()
        link.send(build(codes.REQUEST, command, 0, *both, self._node.origin + body))

    def _answer(self, link: Link, request: Message, body: bytes) -> None:
        link.send(answers.answer(request, self._node.origin, codes.SUCCESS, body))
