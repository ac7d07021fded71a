"""A peer as a next hop, and the requests that wait for its answers."""

from math import inf

from proxy.config.schema import Hide, Server
from proxy.core.peers import Peer
from proxy.core.peers.open_link import OpenLink
from proxy.core.relay.failures import Subject
from proxy.core.relay.tally import LATENCY_BOUNDS, Histogram, Tally
from proxy.policy.fields import Context
from proxy.wire import Message, Refusal, avp, codes

Facts = tuple[Context, bytes, bytes]
"""What the policy reads of a session: its context, and its shared and personal AVPs."""


class Transaction:
    """A request that the proxy has sent. It ends in one call of `answered` or `failed`."""

    def __init__(
        self, flags: int, command: int, application: int, end_to_end: int, body: bytes
    ) -> None:
        self.flags = flags
        self.command = command
        self.application = application
        self.header_application = application
        self.end_to_end = end_to_end
        self.body = body
        self.sent = -1.0  # stays negative if it never left the proxy
        self.via: OpenLink | None = None
        self.patient = False  # a group command: it has timeouts.group for its answer
        self.tried: tuple[Hop, ...] = ()
        self.crosses = True  # from one side to the other, and so is subject to hiding
        self.may_repeat = False  # after an error answer, so it says itself when it has failed
        self.has_failed = False  # and is among the recent failures, where it must be only once

    def answered(self, hop: "Hop", answer: Message) -> None:
        raise NotImplementedError

    def failed(self, refusal: Refusal) -> None:
        """No answer has come, and none can be waited for."""
        raise NotImplementedError

    def late(self, hop: "Hop", answer: Message) -> None:
        """An answer has come after `failed`. It is dropped, but something may be learnt."""

    def subject(self) -> Subject:
        """What is kept of it if it fails."""
        raise NotImplementedError

    def is_from_holder(self, hop: "Hop", answer: Message) -> bool:
        """Whether the host that has the session has sent this answer. Only its 5002 is proof."""
        return True

    def facts(self) -> Facts | None:
        return None

    def asker(self) -> "Hop | None":
        """The peer that it comes from, if that has asked for overload reports."""
        return None

    def is_unbound(self) -> bool:
        """Whether no session ties it to one host."""
        return False

    def size(self) -> int:
        """About how many bytes it keeps in memory."""
        return len(self.body)

    def is_overtaken(self) -> bool:
        """Whether newer policy has passed it, which it would undo if it were sent again."""
        return False

    def reroute(self, lost: "Hop", answer: Message | None) -> "Hop | None":
        """Another hop to try, now that `lost` is gone or has given this error answer."""
        return None


class Hop:
    def __init__(self, peer: Peer) -> None:
        self.peer = peer
        self.name = peer.name
        self.is_server = peer.is_server
        self.identity = peer.name  # as its CER or CEA spelled it
        self.route_record = b""
        self.relays = False  # other hosts are reached through it; only `agent` is trust
        self.aware: bool | None = None  # of groups, if the configuration says
        self.spares_reused_addresses = False
        self.controls_overload = False
        self.window = peer.settings.window
        self.reports = 0  # of overload, that are kept
        self.load = -1  # that it has reported (RFC 8583), if any
        self.masked = False  # it must not learn the identities on the other side
        self.pending: dict[int, Transaction] = {}  # by Hop-by-Hop id, oldest first
        self.patient: dict[int, Transaction] = {}
        self.expired: dict[int, Transaction] = {}
        self.expired_bytes = 0
        self.withheld: list[int] = []  # pending, but unsent until the watchdog trusts the link
        self.stalled_at = -1.0  # when a request last ran out of time with the peer silent
        self.timeouts = 0
        self.answers = 0  # since its rate was last measured
        self.delays = 0.0  # their sum
        self.last_backlog = 0
        self.base_delay = inf  # its delay when nothing waits
        self.was_slow = False
        self.capacity = 0.0  # answers in one request timeout, if it has been slow; else 0
        self.credit = 0  # for the weighted round robin
        # What it holds of the tables that all peers share
        self.sessions = 0  # a client's count towards its share, and a server's are only shown
        self.groups = 0
        self.commands = 0
        self.merges = 0  # of the follow-ups to its commands
        self.unanswered = 0  # its requests
        self.unanswered_bytes = 0
        self.received = Tally()
        self.sent = Tally()
        self.latency = Histogram(LATENCY_BOUNDS)

    @property
    def pool(self) -> str | None:
        settings = self.peer.settings
        return settings.pool if isinstance(settings, Server) else None

    def refresh(self, hide: Hide) -> None:
        """Its settings or its capabilities have changed."""
        settings, theirs = self.peer.settings, self.peer.capabilities
        self.identity = theirs.identity or self.name
        self.route_record = avp.encode(codes.ROUTE_RECORD, self.identity)
        self.relays = settings.agent or codes.RELAY in theirs.applications
        self.aware = None if settings.groups == "auto" else settings.groups == "aware"
        self.spares_reused_addresses = (
            isinstance(settings, Server) and settings.spare_reused_addresses
        )
        self.controls_overload = settings.overload_control
        self.window = settings.window
        self.masked = hide.clients if self.is_server else hide.servers

    def note_request(self, request: Message) -> None:
        """It counts until `Forwarder.reply`."""
        self.unanswered += 1
        self.unanswered_bytes += len(request.data)

    def awaited(self) -> int:
        return len(self.pending) + len(self.patient)

    def realm(self) -> bytes:
        configured = self.peer.settings.realm
        return configured.encode() if configured else self.peer.capabilities.realm

    def is_up(self) -> bool:
        return self.peer.usable or any(opened.takes_requests() for opened in self.peer.links)

    def has_link_for(self, application: int) -> bool:
        return len(self.peer.offers) < 2 or self.peer.link_for(application, b"") is not None

    def is_healthy(self) -> bool:
        return self.peer.usable and self.peer.last_heard > self.stalled_at

    def pools_with(self, other: "Hop") -> bool:
        return self.pool is not None and self.pool == other.pool
