"""A link whose capabilities exchange has succeeded. A peer may have several."""

from proxy.core.peers.capabilities import Capabilities
from proxy.core.peers.link import Link
from proxy.core.peers.watchdog import Status, Watchdog
from proxy.wire import codes


class OpenLink:
    def __init__(
        self, link: Link, watchdog: Watchdog, theirs: Capabilities, advertised: frozenset[int]
    ) -> None:
        self.link = link
        self.watchdog = watchdog
        self.theirs = theirs
        self.advertised = advertised  # the applications in the proxy's CER or CEA
        self.usable = False  # the watchdog is content, and it is not closing
        self.closing = False
        self.reopen_by = -1.0  # if it has advertised what no longer holds

    def takes_requests(self) -> bool:
        """On a reopened link they wait for the three watchdogs."""
        return self.usable or (self.watchdog.status is Status.REOPEN and not self.closing)

    def shared(self, applications: frozenset[int]) -> frozenset[int]:
        """Those of them that the other end has on this link."""
        theirs = self.theirs.applications
        return applications if codes.RELAY in theirs else applications & theirs
