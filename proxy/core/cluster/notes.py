"""The notes between instances. All go on one stream, so every instance reads them in one order.

Instances of different releases serve side by side during an upgrade. So a field is only ever
added, with a default, and a note of an unknown kind is skipped.
"""

from msgspec import Struct

from proxy.core.groups.verdict import Details, Report, Verdict
from proxy.core.overrides.override import Override

Key = tuple[bytes, int]
"""A group command: whose it is, and its End-to-End id."""
SessionKey = tuple[bytes, int]
"""A Session-Id and its application."""


class Note(Struct, tag=True):
    pass


class Command(Note):
    """From the instance that answers a peer's group command, again and again until it does."""

    key: Key
    peer: bytes
    from_server: bool
    request: bytes
    permitted: bool
    absent: list[bytes] | None = None  # instances that will not report; version 1.0 does not say


class Moved(Struct):
    """What a report has taken into account."""

    absent: list[bytes]
    handed: dict[bytes, int]  # members, by the instance that is to reach them
    received: dict[bytes, int]


class Progress(Note):
    """The reply to a repeated Command. It has the report once all members here have been tried."""

    key: Key
    members: int
    report: Report | None
    details: Details | None = None
    moved: Moved | None = None

    def __post_init__(self) -> None:
        if self.details is not None:  # compiled, Details has no inner types to be decoded by
            by_host = tuple([(host, count) for host, count in self.details.by_host])
            self.details = self.details._replace(by_host=by_host)


class Outcome(Note):
    key: Key
    peer: bytes
    from_server: bool
    request: bytes  # empty in a reply to Progress
    verdict: Verdict


class Taken(Note):
    """The sender has copied these sessions from the addressee. Every instance reads it.

    Each has the number of the client's latest request there, which shows whose copy is the newer.
    """

    sessions: list[tuple[SessionKey, int]]
    commands: list[Key] = []  # running, and with members from the addressee


class Handed(Note):
    """The addressee has taken these members of a command before they had their copies."""

    key: Key
    sessions: list[SessionKey]


class Offered(Note):
    """The addressee has a link to these sessions' client, and the sender has none."""

    sessions: list[SessionKey]
    origin_states: dict[bytes, int]  # of their peers


class Linked(Note):
    """All the clients that have a link to the sender."""

    clients: list[bytes]
    first: bool  # the sender has just started, and needs the others' lists
    overrides: int = 0  # the digest of those that it has in force


class Released(Note):
    """The reply to Taken: the sender has no copy of these."""

    sessions: list[SessionKey]


class Relay(Note):
    """A server's request for a session of the addressee's, or for one of its clients."""

    number: int
    peer: bytes
    request: bytes


class Relayed(Note):
    number: int
    answer: bytes


class Deleted(Note):
    """A host no longer has these groups: by its own word, or because the sender has told it."""

    peer: bytes
    is_server: bool
    application: int
    host: bytes
    realm: bytes
    groups: list[bytes]
    by_host: bool


class Overridden(Note):
    """All the overrides that the sender knows, since its digest is not another's."""

    overrides: list[Override]


class BindingsSought(Note):
    """Each is as `proxy.core.sessions.bindings.Sought`."""

    number: int
    sought: list[tuple[list[bytes], bytes, bytes]]


class BindingsFound(Note):
    """Each is as `proxy.core.sessions.bindings.Binding`."""

    number: int
    found: list[tuple[int, float, bytes, bytes, bytes, bytes, bytes] | None]


class Opened(Note):
    """From version 1.0, which needs only its Receipt."""


class Receipt(Note):
    serial: int


AnyNote = (
    Command
    | Progress
    | Outcome
    | Taken
    | Handed
    | Offered
    | Linked
    | Released
    | Relay
    | Relayed
    | Deleted
    | Overridden
    | BindingsSought
    | BindingsFound
    | Opened
    | Receipt
)


class Envelope(Struct):
    sender: bytes
    to: bytes  # or empty, for everyone
    note: AnyNote
    serial: int = 0  # if it has one, it is repeated until it has had its Receipt
