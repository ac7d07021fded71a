"""A peer as a next hop, and the requests that wait for its answers."""

from proxy.config.schema import Server
from proxy.peers.peer import Peer, State
from proxy.peers.watchdog import Status
from proxy.relay.tally import LATENCY_BOUNDS, Histogram, Tally
from proxy.wire import codes
from proxy.wire.avp import Refusal
from proxy.wire.message import Message


class Transaction:
    """A request that the proxy has sent. It ends in one call of `answered` or `failed`."""

    def __init__(
        self, flags: int, command: int, application: int, end_to_end: int, body: bytes
    ) -> None:
        self.flags = flags
        self.command = command
        self.application = application
        self.end_to_end = end_to_end
        self.body = body
        self.sent = -1.0  # stays negative if it never left the proxy
        self.patient = False  # a group command: it has timeouts.group for its answer
        self.tried: tuple[Hop, ...] = ()

    def answered(self, hop: "Hop", answer: Message) -> None:
        raise NotImplementedError

    def failed(self, refusal: Refusal) -> None:
        """No answer has come, and none can be waited for."""
        raise NotImplementedError

    def late(self, hop: "Hop", answer: Message) -> None:
        """An answer has come after `failed`. It is dropped, but something may be learnt."""

    def reroute(self, lost: "Hop", answer: Message | None) -> "Hop | None":
        """Another hop to try, now that `lost` is gone or has given this error answer."""
        return None


class Hop:
    def __init__(self, peer: Peer) -> None:
        self.peer = peer
        self.name = peer.name
        self.is_server = peer.is_server
        self.route_record = b""  # names this peer as its CER or CEA did
        self.masked = False  # it must not learn the identities on the other side
        self.pending: dict[int, Transaction] = {}  # by Hop-by-Hop id, oldest first
        self.patient: dict[int, Transaction] = {}
        self.expired: dict[int, Transaction] = {}
        self.withheld: list[int] = []  # pending, but unsent until the watchdog trusts the link
        self.stalled_at = -1.0  # when a request last ran out of time with the peer silent
        self.credit = 0  # for the weighted round robin
        self.received = Tally()
        self.sent = Tally()
        self.latency = Histogram(LATENCY_BOUNDS)

    @property
    def pool(self) -> str | None:
        settings = self.peer.settings
        return settings.pool if isinstance(settings, Server) else None

    @property
    def relays(self) -> bool:
        """Whether other hosts can be reached through it. Only `agent` in its settings is trust."""
        return self.peer.settings.agent or codes.RELAY in self.peer.capabilities.applications

    def realm(self) -> bytes:
        configured = self.peer.settings.realm
        return configured.encode() if configured else self.peer.capabilities.realm

    def is_up(self) -> bool:
        """Whether it takes requests. On a reopened link they wait for the three watchdogs."""
        peer = self.peer
        if peer.usable:
            return True
        return peer.watchdog.status is Status.REOPEN and peer.state is not State.CLOSING

    def is_healthy(self) -> bool:
        link = self.peer.link
        return self.peer.usable and link is not None and link.heard > self.stalled_at

    def pools_with(self, other: "Hop") -> bool:
        return self.pool is not None and self.pool == other.pool
