"""NASREQ (RFC 7155): the base session machine, with more that is personal."""

from typing import Final

from proxy.core.apps.base import Profile
from proxy.wire import codes

_SHAREABLE: Final = frozenset(
    {
        6,  # Service-Type
        7,  # Framed-Protocol
        codes.FILTER_ID,
        12,  # Framed-MTU
        13,  # Framed-Compression
        28,  # Idle-Timeout
        62,  # Port-Limit
    }
)
_PERSONAL: Final = frozenset(
    {
        codes.NAS_IP_ADDRESS,
        codes.NAS_PORT,
        9,  # Framed-IP-Netmask
        19,  # Callback-Number
        20,  # Callback-Id
        22,  # Framed-Route
        codes.NAS_IDENTIFIER,
        60,  # CHAP-Challenge
        70,  # ARAP-Password
        78,  # Configuration-Token
        84,  # ARAP-Challenge-Response
        87,  # NAS-Port-Id
        94,  # Originating-Line-Info
        95,  # NAS-IPv6-Address
        96,  # Framed-Interface-Id
        99,  # Framed-IPv6-Route
        *range(363, 367),  # Accounting-Input-Octets to Accounting-Output-Packets
        401,  # Tunneling
        402,  # CHAP-Auth
    }
)


class Nasreq(Profile):
    def __init__(self, application: int) -> None:
        super().__init__(application)
        self.name = "nasreq"
        self.personal |= _PERSONAL
        self.shareable |= _SHAREABLE
