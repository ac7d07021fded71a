"""Which applications the proxy advertises to whom.

A gateway starts to use an application that its peer advertises, and fails its subscribers if
nothing answers. So a client hears only of what some server serves (RFC 6733 §2.8.2).
"""

from collections.abc import Iterable
from typing import Final, NamedTuple

from proxy.config.schema import Config, Server
from proxy.wire import codes

_VENDORS: Final = {codes.GX: codes.VENDOR_3GPP, codes.RX: codes.VENDOR_3GPP}


class Application(NamedTuple):
    """As a CER or CEA lists it."""

    id: int
    vendor: int = 0
    accounting: bool = False


Applications = frozenset[Application]


def ids(applications: Iterable[Application]) -> frozenset[int]:
    return frozenset([application.id for application in applications])


def known(config: Config) -> list[int]:
    """What a relay is taken to serve unasked. Rx is not: a client has to ask for it."""
    return list(
        dict.fromkeys([codes.GX, codes.GY, codes.NASREQ, *[a.id for a in config.application]])
    )


def usual_forms(config: Config, numbers: Iterable[int]) -> Applications:
    vendors = _VENDORS | {a.id: a.vendor for a in config.application if a.vendor}
    forms = [Application(number, vendors.get(number, 0)) for number in numbers]
    accounting = [a._replace(accounting=True) for a in forms if a.id == codes.BASE_ACCOUNTING]
    return frozenset(forms + accounting)


def served_by(
    config: Config, settings: Server, offered: Applications, asked: Applications
) -> Applications:
    """What a server has `offered`, within its settings. A relay serves whatever is `asked`."""
    allowed: tuple[int, ...] = settings.applications
    own = _without_relay(offered)
    # freeDiameter adds the relay id to a server's own applications, unless it is told not to.
    relays = own != offered and (not own or settings.agent or bool(allowed))
    if offered and not relays:
        return frozenset([a for a in own if not allowed or a.id in allowed])
    if allowed or not offered:
        return usual_forms(config, allowed)
    return usual_forms(config, known(config)) | _without_relay(asked)


def for_client(
    config: Config, served: Applications, theirs: Applications, all_known: bool
) -> Applications:
    """`all_known` says that each server has said what it serves.

    Until then, a client that would have nothing in common with the proxy is told of one
    application, since a link needs one. Its link is opened anew if the guess was wrong.
    """
    numbers, has = ids(served), ids(theirs)
    relays = not has or codes.RELAY in has
    if not all_known and (not numbers if relays else numbers.isdisjoint(has)):
        numbers |= frozenset([n for n in (*known(config), *sorted(has)) if relays or n in has][:1])
    authorizing = numbers - ids([a for a in served if a.accounting])
    return served | usual_forms(config, authorizing)


def for_server(config: Config, theirs: Applications) -> Applications:
    """A server may refuse a request of an application that the proxy has not advertised."""
    configured = [number for server in config.server for number in server.applications]
    numbers = [*known(config), codes.RX, *configured]
    return usual_forms(config, numbers) | _without_relay(theirs)


def _without_relay(applications: Applications) -> Applications:
    return frozenset([a for a in applications if a.id != codes.RELAY])
