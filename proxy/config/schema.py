"""Every key of the configuration file, with its default. docs/configuration.md explains them."""

from ipaddress import IPv4Network, IPv6Network
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, Struct

from proxy.wire.framing import MAX_MESSAGE_SIZE

Duration = Annotated[float, Meta(gt=0, title="duration")]
"""Seconds. The file says "500ms", "5s", "2m", "1h" or a bare number."""
DurationOrOff = Annotated[float, Meta(ge=0, title="duration")]
Size = Annotated[int, Meta(ge=1024, title="size")]
"""Bytes. The file says "64KiB", "1MiB" or a bare number."""
Count = Annotated[int, Meta(ge=1)]
Rate = Annotated[float, Meta(ge=0)]
"""Requests a second; 0 is no limit."""
ApplicationId = Annotated[int, Meta(ge=1, le=0xFFFFFFFE, title="application")]
"""The file says a number, or "gx", "gy", "nasreq" or "rx"."""
Transport = Literal["tcp", "sctp"]


class Address(NamedTuple):
    """The file says "host:port" or "[v6]:port"."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class Section(Struct, frozen=True, kw_only=True):
    pass


class Timeouts(Section, frozen=True, kw_only=True):
    request: Duration = 5.0
    reconnect: Duration = 1.0
    reconnect_max: Duration = 30.0  # Tc (RFC 6733 §12)
    watchdog: Duration = 30.0  # Twinit (RFC 3539 §3.4.1)
    handshake: Duration = 10.0  # from the connection to the end of the capabilities exchange
    group: Duration = 60.0  # for the answer to a group command that the proxy sent
    hold: Duration = 2.0  # a re-authorization waits this long to be merged
    grace: Duration = 10.0  # for a client's own termination or retransmission
    settle: DurationOrOff = 0.2  # before a request goes to a new session, or a new link
    idle: DurationOrOff = 86400.0  # a silent session is audited
    drain: Duration = 10.0


class Limits(Section, frozen=True, kw_only=True):
    message_size: Annotated[int, Meta(ge=1024, le=MAX_MESSAGE_SIZE, title="size")] = 1 << 20
    send_buffer: Size = 16 << 20  # unsent bytes for one peer
    pending: Count = 50_000  # unanswered requests at one peer
    sessions: Count = 5_000_000
    groups: Count = 1_000_000
    groups_per_session: Count = 64
    group_commands: Count = 256  # running at once
    handshakes: Count = 256  # connections that have not sent a CER
    peers: Count = 4096
    hosts: Count = 65_536  # Origin-Hosts with sessions, behind all peers


class Tls(Section, frozen=True, kw_only=True):
    certificate: Path
    key: Path
    ca: Path


class Redis(Section, frozen=True, kw_only=True):
    password_file: Path | None = None
    ca: Path | None = None  # none: the system's
    certificate: Path | None = None
    key: Path | None = None
    replicas: Annotated[int, Meta(ge=0)] = 0  # that must have a batch before its answers leave
    lease: Annotated[float, Meta(ge=0.5, title="duration")] = 2.0


class Api(Section, frozen=True, kw_only=True):
    listen: Address
    token_file: Path
    read_token_file: Path | None = None
    certificate: Path | None = None  # none: plain HTTP, on loopback only
    key: Path | None = None


class Listen(Section, frozen=True, kw_only=True):
    address: Address
    transport: Transport = "tcp"
    extra_addresses: tuple[str, ...] = ()  # SCTP: more local addresses
    tls: bool = False
    allow_plaintext: bool = False


class PeerSettings(Section, frozen=True, kw_only=True):
    identity: str  # may be a glob, unless the proxy dials
    realm: str | None = None
    connect: Address | None = None
    transport: Transport = "tcp"
    extra_addresses: tuple[str, ...] = ()  # SCTP: more remote addresses
    local_addresses: tuple[str, ...] = ()  # dial from these; TCP takes one
    tls: bool = False  # dial with TLS, and refuse this peer on a plain link
    allow_plaintext: bool = False
    networks: tuple[IPv4Network | IPv6Network, ...] = ()
    host_ip_addresses: tuple[str, ...] = ()  # what the CER or CEA says, behind NAT
    agent: bool = False
    links: Count = 1  # that it may have open at once for one application
    groups: Literal["auto", "aware", "unaware"] = "auto"
    window: Count = 256  # unanswered requests of the proxy's own making, for each host
    rate: Rate = 0.0
    largest_message: Size = 65_535
    overload_control: bool = False  # it may send and get overload and load reports


class Client(PeerSettings, frozen=True, kw_only=True):
    ip_domain: str | None = None  # the IP-Domain-Id of its UEs' IPv4 addresses


class Server(PeerSettings, frozen=True, kw_only=True):
    realms: tuple[str, ...] = ()  # further realms that it serves; globs allowed
    applications: tuple[ApplicationId, ...] = ()  # empty: all that it advertises
    priority: int = 1  # lowest first
    weight: Count = 1
    pool: str | None = None  # servers of one pool share their sessions and groups
    command_scope: Literal["addressed", "all"] = "addressed"
    on_restart: Literal["keep", "end"] = "keep"
    spare_reused_addresses: bool = False


class Application(Section, frozen=True, kw_only=True):
    id: ApplicationId
    profile: Literal["gx", "gy", "nasreq", "rx", "base"] | None = None  # none: the built-in one
    stateless: bool = False
    vendor: Annotated[int, Meta(ge=0, le=0xFFFFFFFF)] = 0  # also advertised under this vendor


class Hide(Section, frozen=True, kw_only=True):
    clients: bool = False  # servers see the proxy in the clients' place
    servers: bool = False


class Log(Section, frozen=True, kw_only=True):
    format: Literal["text", "json"] = "text"
    level: Literal["debug", "info", "warning", "error"] = "info"
    subscribers: bool = False  # let Session-Ids and other subscriber identifiers into the log


class Config(Section, frozen=True, kw_only=True):
    """The reader makes each path absolute, and `state` too when it names a folder."""

    identity: str
    realm: str
    policy: Path | None = None
    state: str = "state"
    cluster: str | None = None  # the name that several active instances share
    fsync: bool = False
    usage_log: Path | None = None  # none: rejected-usage.jsonl, in the state folder
    control: Path = Path("control.sock")
    metrics: Address | None = None
    emergency_apns: tuple[str, ...] = ("sos", "sos.*", "*.sos", "*emergency*")  # globs
    timeouts: Timeouts = Timeouts()
    limits: Limits = Limits()
    tls: Tls | None = None
    redis: Redis = Redis()
    api: Api | None = None
    hide: Hide = Hide()
    log: Log = Log()
    listen: tuple[Listen, ...] = ()
    client: tuple[Client, ...] = ()
    server: tuple[Server, ...] = ()
    application: tuple[Application, ...] = ()
