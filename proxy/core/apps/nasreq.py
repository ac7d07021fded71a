"""NASREQ (RFC 7155): the base session machine, with more that is personal."""

from typing import Final

from proxy.core.apps.base import Profile
from proxy.wire import codes

_NAS: Final = frozenset(
    {
        codes.NAS_IP_ADDRESS,
        codes.NAS_PORT,
        6,  # Service-Type
        7,  # Framed-Protocol
        codes.NAS_IDENTIFIER,
        61,  # NAS-Port-Type
        87,  # NAS-Port-Id
        95,  # NAS-IPv6-Address
        408,  # Origin-AAA-Protocol
    }
)
_PERSONAL: Final = frozenset(
    {
        codes.NAS_PORT,
        9,  # Framed-IP-Netmask
        19,  # Callback-Number
        20,  # Callback-Id
        22,  # Framed-Route
        60,  # CHAP-Challenge
        70,  # ARAP-Password
        84,  # ARAP-Challenge-Response
        87,  # NAS-Port-Id
        96,  # Framed-Interface-Id
        99,  # Framed-IPv6-Route
        123,  # Delegated-IPv6-Prefix
        401,  # Tunneling
        402,  # CHAP-Auth
    }
)


class Nasreq(Profile):
    def __init__(self, application: int) -> None:
        super().__init__(application)
        self.name = "nasreq"
        self.personal |= _PERSONAL
        self.no_news |= _NAS
