"""The peer state machine of RFC 6733 §5.6, with the election and the disconnect."""

from enum import Enum

from proxy.config.schema import PeerSettings, Server
from proxy.core.peers import capabilities
from proxy.core.peers.capabilities import Capabilities
from proxy.core.peers.link import Link
from proxy.core.peers.node import Node
from proxy.core.peers.watchdog import Action, Status, Watchdog
from proxy.wire import Refusal, answers, avp, codes
from proxy.wire.message import Message, build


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

    def opened(self, peer: "Peer", restarted: bool) -> None:
        """A capabilities exchange has succeeded."""

    def failback(self, peer: "Peer") -> None:
        """The peer may be sent requests."""

    def failover(self, peer: "Peer") -> None:
        """Its pending requests cannot be expected to get answers."""


class Peer:
    def __init__(self, node: Node, name: bytes, settings: PeerSettings, observer: Observer) -> None:
        self.name = name
        self.label = avp.printable(name)
        self.settings = settings
        self.is_server = isinstance(settings, Server)
        self.configured = True  # False for a peer that only its sessions remember
        self.enabled = True
        self.state = State.CLOSED
        self.watchdog = Watchdog(node.config.timeouts.watchdog, node.random)
        self.capabilities = Capabilities()
        self.link: Link | None = None  # the open connection
        self.initiator: Link | None = None  # a connection being dialled
        self.usable = False  # open, and the watchdog is content
        self.since = node.now
        self.last_heard = node.now  # on the connection that was lost last
        self.last_error = ""
        self._node = node
        self._observer = observer
        self._responder: tuple[Link, Message, Capabilities] | None = None  # awaits the election
        self._hop_by_hop = node.random.getrandbits(32)
        self._redial_at = 0.0
        self._failures = 0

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
        ours = capabilities.advertise(self._node, link, self.settings)
        self._request(link, codes.CAPABILITIES_EXCHANGE, ours)
        if self._responder is None:
            self.state = State.WAIT_I_CEA
        else:
            self._elect()

    def conn_cer(self, link: Link, cer: Message, theirs: Capabilities) -> None:
        """Raises Refusal for R-Reject."""
        if self.link is not None or self._responder is not None:
            # If the peer has restarted unseen, this makes the old connection fail at once.
            self.probe()
            raise Refusal(codes.UNABLE_TO_COMPLY, f"{self.label} is already connected")
        link.peer_name = self.name
        self._responder = link, cer, theirs
        if self.state is State.CLOSED:
            self._accept()
        elif self.state is State.WAIT_CONN_ACK:
            self.state = State.WAIT_CONN_ACK_ELECT
        else:
            self._elect()

    def receive(self, link: Link, message: Message) -> None:
        """A common message, or any message on a link that is not open."""
        if link is self.initiator:
            self._receive_cea(link, message)
        elif link is not self.link:
            self.disconnected(link, "it did not wait for the CEA")
        elif not message.is_request:
            if message.command == codes.DEVICE_WATCHDOG:
                self._act(self.watchdog.answered(self._node.now))
            elif message.command == codes.DISCONNECT_PEER and self.state is State.CLOSING:
                self.disconnected(link, "disconnected by the proxy")
            else:
                self._node.drop("unexpected_answer")
        elif message.fault is not None:
            link.send(answers.error(message, self._node.origin, message.fault))
        elif message.command == codes.DEVICE_WATCHDOG:
            self._answer(link, message, self._origin_state())
        elif message.command == codes.CAPABILITIES_EXCHANGE:
            # RFC 3588 peers may repeat the CER. It changes nothing.
            self._answer(link, message, capabilities.advertise(self._node, link, self.settings))
        else:
            self._receive_dpr(link, message)

    def stop(self, cause: int) -> None:
        if self.link is not None and self.state is not State.CLOSING:
            why = avp.unsigned(codes.DISCONNECT_CAUSE, cause)
            self._request(self.link, codes.DISCONNECT_PEER, why)
            self._begin_closing(self.link)
        if self._responder is not None:
            self.disconnected(self._responder[0], "stopped")
        if self.initiator is not None:
            self.disconnected(self.initiator, "stopped")

    def disconnected(self, link: Link, reason: str) -> None:
        """Peer-Disc, Conn-Nack, Timeout and Error: the link is given up."""
        link.close()
        if link is self.link:
            self._lose(link, reason)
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

    def heard(self) -> None:
        self._act(self.watchdog.received(self._node.now))

    def probe(self) -> None:
        if self.link is not None and self.state is not State.CLOSING:
            self._act(self.watchdog.probe())

    def tick(self) -> None:
        now = self._node.now
        if self.initiator is not None and now >= self.initiator.deadline:
            self.disconnected(self.initiator, "no CEA within timeouts.handshake")
        elif self.link is not None and self.state is not State.CLOSING:
            self._act(self.watchdog.tick(now))
        elif self.link is not None and now >= self.link.deadline:
            self.disconnected(self.link, "the disconnect was not completed in time")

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
        self._answer(link, cer, capabilities.advertise(self._node, link, self.settings))
        self._open(link, theirs, State.R_OPEN)

    def _receive_cea(self, link: Link, cea: Message) -> None:
        try:
            if cea.is_request or cea.command != codes.CAPABILITIES_EXCHANGE:
                raise Refusal(0, "its first message was not a CEA")
            if not codes.is_success(cea.result):
                said = avp.printable(b" ".join(cea.values(codes.ERROR_MESSAGE)))
                raise Refusal(0, f"it refused the CER with {cea.result} {said}".strip())
            theirs = capabilities.read(cea)
            if theirs.identity.lower() != self.name:
                raise Refusal(0, f"it answered as {avp.printable(theirs.identity)}")
            capabilities.check(self._node, link, cea, theirs)
        except Refusal as refusal:
            self.disconnected(link, refusal.reason)
            return
        if self._responder is not None:
            self._responder[0].close()
        self._responder = self.initiator = None
        self._open(link, theirs, State.I_OPEN)

    def _receive_dpr(self, link: Link, dpr: Message) -> None:
        self._answer(link, dpr, b"")
        if (
            dpr.number(codes.DISCONNECT_CAUSE) > codes.REBOOTING
        ):  # §5.4.3: it wants to be left alone
            self._redial_at = self._node.now + self._node.config.timeouts.reconnect_max
        if self.state is not State.CLOSING:
            self._begin_closing(link)

    def _open(self, link: Link, theirs: Capabilities, state: State) -> None:
        restarted = theirs.origin_state > self.capabilities.origin_state > 0  # §8.16
        self.link, self.capabilities, self.state = link, theirs, state
        self.since = link.heard = self._node.now
        self.last_error = ""
        self._node.log(
            "info",
            "peer open",
            peer=self.label,
            address=link.remote_address,
            product=avp.printable(theirs.product),
            restarted=restarted,
        )
        self._observer.opened(self, restarted)
        self._act(self.watchdog.connection_up(self._node.now))

    def _begin_closing(self, link: Link) -> None:
        link.deadline = self._node.now + self._node.config.timeouts.request
        self.state = State.CLOSING
        self.usable = False

    def _lose(self, link: Link, reason: str) -> None:
        orderly = self.state is State.CLOSING
        self.watchdog.connection_down(orderly)
        if self._node.now - self.since > self._node.config.timeouts.reconnect:
            self._failures = 0  # a peer that accepts and drops at once still backs off
        self.link = None
        self.usable = False
        self.since = self._node.now
        self.last_heard = link.heard
        self._close(reason, "peer closed", "info" if orderly else "warning")
        self._observer.failover(self)

    def _close(self, reason: str, event: str, level: str = "warning") -> None:
        node, timeouts = self._node, self._node.config.timeouts
        self.state = State.CLOSED
        delay = min(timeouts.reconnect * 2 ** min(self._failures, 20), timeouts.reconnect_max)
        self._redial_at = max(self._redial_at, node.now + delay * node.random.uniform(0.75, 1.0))
        self._failures += 1
        if reason != self.last_error:
            node.log(level, event, peer=self.label, reason=reason)
        self.last_error = reason

    def _act(self, action: Action) -> None:
        link = self.link
        if action is Action.NONE or link is None or self.state is State.CLOSING:
            return
        self.usable = self.watchdog.status is Status.OKAY
        if action is Action.SEND_WATCHDOG:
            self._request(link, codes.DEVICE_WATCHDOG, self._origin_state())
        elif action is Action.FAILBACK:
            self._observer.failback(self)
        elif action is Action.FAILOVER:
            self._node.log("warning", "peer suspect", peer=self.label)
            self._observer.failover(self)
        else:
            self.disconnected(link, "the watchdog got no answer")

    def _origin_state(self) -> bytes:
        return avp.unsigned(codes.ORIGIN_STATE_ID, self._node.origin_state)

    def _request(self, link: Link, command: int, body: bytes) -> None:
        ids = self.next_hop_by_hop(), self._node.next_end_to_end()
        link.send(build(codes.REQUEST, command, 0, *ids, self._node.origin + body))

    def _answer(self, link: Link, request: Message, body: bytes) -> None:
        link.send(answers.answer(request, self._node.origin, codes.SUCCESS, body))
