"""Link layers and tunnels. Each function takes off one header, and says what follows it.

A header that is damaged or cut raises ValueError, IndexError or struct.error.
"""

import struct
from collections.abc import Callable
from typing import Final, Literal

Layer = tuple[Literal["link type", "EtherType", "IP protocol", "UDP port", "payload"], int]
Inner = tuple[Layer, bytes]

IPV4: Final[Layer] = ("EtherType", 0x0800)
IPV6: Final[Layer] = ("EtherType", 0x86DD)
DIAMETER: Final[Layer] = ("payload", 1)
_OTHER: Final[Layer] = ("payload", 0)
_ETHERNET: Final[Layer] = ("link type", 1)
_RAW_IP: Final[Layer] = ("link type", 101)
_MPLS: Final[Layer] = ("EtherType", 0x8847)
_PPP: Final[Layer] = ("link type", 9)
_ERSPAN: Final = 0x88BE

_Decoder = Callable[[bytes], Inner]


def _fixed(size: int, inner: Layer) -> _Decoder:
    return lambda data: (inner, data[size:])


def _typed(at: int, size: int) -> _Decoder:
    """A header of `size` bytes with an EtherType in it."""

    def decode(data: bytes) -> Inner:
        (kind,) = struct.unpack_from("!H", data, at)
        if kind <= 1500 and data[size : size + 3] == b"\xaa\xaa\3":  # a length, then LLC and SNAP
            return ("EtherType", int.from_bytes(data[size + 6 : size + 8])), data[size + 8 :]
        return ("EtherType", kind), data[size:]

    return decode


def _raw_ip(data: bytes) -> Inner:
    return {4: IPV4, 6: IPV6}.get(data[0] >> 4, _OTHER), data


def _ppp(data: bytes) -> Inner:
    data = data.removeprefix(b"\xff\3")
    size = 1 if data[0] & 1 else 2  # the protocol field may be compressed
    inner = {0x21: IPV4, 0x57: IPV6, 0x281: _MPLS}.get(int.from_bytes(data[:size]), _OTHER)
    return inner, data[size:]


def _nflog(data: bytes) -> Inner:
    # Attributes are in the byte order of the capturing host, and their types are small.
    layout = "<HH" if data[6] else ">HH"
    at = 4
    while at < len(data):
        size, kind = struct.unpack_from(layout, data, at)
        if size < 4:
            raise ValueError
        if kind == 9:  # NFULA_PAYLOAD
            return _RAW_IP, data[at + 4 : at + size]
        at += size + -size % 4
    return _OTHER, b""


def _pflog(data: bytes) -> Inner:
    return _RAW_IP, data[data[0] + -data[0] % 4 :]


def _pktap(data: bytes) -> Inner:
    size, link = struct.unpack_from("<I4xI", data)
    return ("link type", link), data[size:]


def _ppi(data: bytes) -> Inner:
    size, link = struct.unpack_from("<2xHI", data)
    return ("link type", link), data[size:]


def _exported_pdu(data: bytes) -> Inner:
    """What Wireshark's "Export PDUs" writes, which is a way to Diameter from inside TLS."""
    at, tag, name = 0, -1, b""
    while tag:
        tag, size = struct.unpack_from("!HH", data, at)
        if tag == 12:
            name = data[at + 4 : at + 4 + size].rstrip(b"\0")
        at += 4 + size
    if name.startswith(b"eth"):
        return _ETHERNET, data[at:]
    return {b"diameter": DIAMETER, b"ip": _RAW_IP, b"ipv6": IPV6}.get(name, _OTHER), data[at:]


def _mpls(data: bytes) -> Inner:
    if not data[2] & 1:
        return _MPLS, data[4:]
    # The last label does not say what follows: IP, or a pseudowire with or without a control word.
    data = data[4:]
    if data[0] >> 4 in (4, 6):
        return _RAW_IP, data
    bare = data[12:14] in (b"\x08\0", b"\x86\xdd", b"\x81\0", b"\x88\xa8")
    return _ETHERNET, data if bare or data[0] >> 4 else data[4:]


def _gre(data: bytes) -> Inner:
    flags, kind = struct.unpack_from("!HH", data)
    size = 4 + 4 * (flags & 0xB080).bit_count()  # checksum, key, sequence and acknowledgment
    if kind == _ERSPAN and not flags & 0x1000:  # type I has no sequence number, and no header
        return _ETHERNET, data[size:]
    return ("EtherType", kind), data[size:]


def _erspan_3(data: bytes) -> Inner:
    inner = _RAW_IP if data[10] >> 2 & 0x1F == 2 else _ETHERNET
    return inner, data[20 if data[11] & 1 else 12 :]


def _udp(data: bytes) -> Inner:
    source, target = struct.unpack_from("!HH4x", data)
    answers = ("UDP port", source) in DECODERS and ("UDP port", target) not in DECODERS
    return ("UDP port", source if answers else target), data[8:]


def _vxlan_gpe(data: bytes) -> Inner:
    return {1: IPV4, 2: IPV6, 5: _MPLS}.get(data[3], _ETHERNET), data[8:]


def _geneve(data: bytes) -> Inner:
    return _typed(2, 8 + 4 * (data[0] & 0x3F))(data)


def _gtp_u(data: bytes) -> Inner:
    if data[1] != 255:  # not a G-PDU
        return _OTHER, b""
    at = 12 if data[0] & 7 else 8
    while data[0] & 4 and data[at - 1]:  # extension headers
        if not data[at]:
            raise ValueError
        at += 4 * data[at]
    return _RAW_IP, data[at:]


def _tzsp(data: bytes) -> Inner:
    at = 4
    while data[at] != 1:  # tags, up to the one that ends them
        at += 2 + data[at + 1] if data[at] else 1
    return _ETHERNET, data[at + 1 :]


def _nat_traversal(data: bytes) -> Inner:
    """RFC 3948: IKE begins with zeros, and a keepalive has one byte."""
    return (("IP protocol", 50) if len(data) > 4 and any(data[:4]) else _OTHER), data


def _extension(data: bytes) -> Inner:
    return ("IP protocol", data[0]), data[8 + 8 * data[1] :]


def _authentication(data: bytes) -> Inner:
    return ("IP protocol", data[0]), data[8 + 4 * data[1] :]


DECODERS: Final[dict[Layer, _Decoder]] = {
    ("link type", 0): _fixed(4, _RAW_IP),  # BSD loopback
    _ETHERNET: _typed(12, 14),
    _PPP: _ppp,
    ("link type", 12): _raw_ip,
    ("link type", 14): _raw_ip,
    ("link type", 50): _ppp,
    _RAW_IP: _raw_ip,
    ("link type", 104): _typed(2, 4),  # Cisco HDLC
    ("link type", 108): _fixed(4, _RAW_IP),  # OpenBSD loopback
    ("link type", 113): _typed(14, 16),  # Linux cooked
    ("link type", 117): _pflog,
    ("link type", 192): _ppi,
    ("link type", 226): _fixed(24, _RAW_IP),  # Solaris ipnet
    ("link type", 228): _raw_ip,
    ("link type", 229): _raw_ip,
    ("link type", 239): _nflog,
    ("link type", 248): _fixed(0, ("IP protocol", 132)),
    ("link type", 252): _exported_pdu,
    ("link type", 258): _pktap,
    ("link type", 276): _typed(0, 20),  # Linux cooked, version 2
    ("EtherType", 0x22EB): _erspan_3,
    ("EtherType", 0x6558): _fixed(0, _ETHERNET),  # bridged in a tunnel
    ("EtherType", 0x8100): _typed(2, 4),  # VLAN
    ("EtherType", 0x880B): _ppp,
    _MPLS: _mpls,
    ("EtherType", 0x8848): _mpls,
    ("EtherType", 0x8864): _fixed(6, _PPP),  # PPPoE
    ("EtherType", 0x88A8): _typed(2, 4),  # QinQ
    ("EtherType", _ERSPAN): _fixed(8, _ETHERNET),  # type II
    ("EtherType", 0x88E7): _fixed(4, _ETHERNET),  # provider backbone bridge
    ("EtherType", 0x8926): _typed(4, 6),  # VN-Tag
    ("EtherType", 0x9100): _typed(2, 4),  # QinQ, before the standard
    ("IP protocol", 0): _extension,  # hop-by-hop options
    ("IP protocol", 4): _raw_ip,
    ("IP protocol", 17): _udp,
    ("IP protocol", 41): _raw_ip,
    ("IP protocol", 43): _extension,  # routing
    ("IP protocol", 47): _gre,
    ("IP protocol", 51): _authentication,
    ("IP protocol", 60): _extension,  # destination options
    ("IP protocol", 97): _fixed(2, _ETHERNET),  # EtherIP
    ("IP protocol", 137): _mpls,
    ("IP protocol", 143): _fixed(0, _ETHERNET),  # SRv6
    ("UDP port", 2152): _gtp_u,
    ("UDP port", 4500): _nat_traversal,
    ("UDP port", 4754): _gre,
    ("UDP port", 4789): _fixed(8, _ETHERNET),  # VXLAN
    ("UDP port", 4790): _vxlan_gpe,
    ("UDP port", 6081): _geneve,
    ("UDP port", 6635): _mpls,
    ("UDP port", 8472): _fixed(8, _ETHERNET),  # VXLAN, on Linux's default port
    ("UDP port", 9899): _fixed(0, ("IP protocol", 132)),  # RFC 6951
    ("UDP port", 37008): _tzsp,
}
