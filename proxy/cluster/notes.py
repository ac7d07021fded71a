"""The notes between instances. All go on one stream, so every instance reads them in one order.

Instances of different releases serve side by side during an upgrade. So a field is only ever
added, with a default, and a note of an unknown kind is skipped.
"""

from msgspec import Struct

from proxy.groups.verdict import Report, Verdict

Key = tuple[bytes, int]
"""A group command: whose it is, and its End-to-End id."""


class Note(Struct, tag=True):
    pass


class Command(Note):
    """From the instance that answers a peer's group command, again and again until it does."""

    key: Key
    peer: bytes
    from_server: bool
    request: bytes
    permitted: bool


class Progress(Note):
    """The reply to each Command. It has the report once all the members here have been tried."""

    key: Key
    members: int
    report: Report | None


class Outcome(Note):
    key: Key
    peer: bytes
    from_server: bool
    request: bytes
    verdict: Verdict


class Taken(Note):
    """These sessions of the addressee's now live at the sender."""

    sessions: list[bytes]


class Released(Note):
    sessions: list[bytes]


class Relay(Note):
    """A server's request for a session of the addressee's."""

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


class Opened(Note):
    """A client has connected to the sender, with this Origin-State-Id."""

    peer: bytes
    origin_state: int


AnyNote = Command | Progress | Outcome | Taken | Released | Relay | Relayed | Deleted | Opened


class Envelope(Struct):
    sender: bytes
    to: bytes  # or empty, for everyone
    note: AnyNote
