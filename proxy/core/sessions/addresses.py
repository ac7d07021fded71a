"""Which sessions hold each UE address, for the servers that have `spare_reused_addresses`."""

from typing import Final

from proxy.core.sessions.session import Session
from proxy.wire import avp, codes

_MAX_HOLDERS: Final = 16  # of one address; the oldest gives way


class Addresses:
    def __init__(self) -> None:
        self.holders: dict[bytes, list[Session]] = {}
        self.enabled = False

    def add(self, session: Session) -> None:
        for address in _addresses(session):
            holders = self.holders.setdefault(address, [])
            if session not in holders:
                holders.append(session)
                del holders[:-_MAX_HOLDERS]

    def remove(self, session: Session) -> None:
        for address in _addresses(session):
            others = [other for other in self.holders.pop(address, []) if other is not session]
            if others:
                self.holders[address] = others

    def is_reused(self, session: Session) -> bool:
        """Whether its termination would take an address from a newer session at that server.

        Of two sessions from before a restart of the proxy, either may be the newer.
        """
        return session.server.hop.spares_reused_addresses and any(
            other.server.may_answer_for(session.server)
            and (other.is_pending() or (other.is_live() and other._opened >= session._opened))
            for address in _addresses(session)
            for other in self.holders.get(address, [])
        )


def _addresses(session: Session) -> list[bytes]:
    prefixes = avp.values(session._personal, codes.FRAMED_IPV6_PREFIX)
    # A UE has a /64, whatever length its prefix is sent with (TS 23.401 §5.3.1.2.2).
    found = avp.values(session._personal, codes.FRAMED_IP_ADDRESS) + [p[2:10] for p in prefixes]
    return [address for address in found if any(address)]
