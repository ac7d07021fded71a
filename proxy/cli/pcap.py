"""Writes traced messages as a capture. The addresses are real; the TCP around them is made up."""

import ipaddress
from typing import BinaryIO, Final

import dpkt

_RAW_IP: Final = 101
_DIAMETER_PORT: Final = 3868  # so that Wireshark knows the protocol, whatever the real port is
_FIRST_PORT: Final = 49152
_PORTS: Final = 16384
_SEGMENT: Final = 60_000

_Address = ipaddress.IPv4Address | ipaddress.IPv6Address


class _End:
    def __init__(self, address: _Address, port: int) -> None:
        self.address = address
        self.port = port
        self.sequence = 1


class Capture:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._writer = dpkt.pcap.Writer(file, snaplen=65535, linktype=_RAW_IP)
        self._links: dict[tuple[int, str, str], tuple[_End, _End]] = {}
        self._opened = 0
        file.flush()

    def write(
        self, when: float, link: int, local: str, remote: str, incoming: bool, data: bytes
    ) -> None:
        proxy, peer = self._ends(link, local, remote)
        source, target = (peer, proxy) if incoming else (proxy, peer)
        for at in range(0, len(data), _SEGMENT):
            self._writer.writepkt(_packet(source, target, data[at : at + _SEGMENT]), when)
        self._file.flush()

    def _ends(self, link: int, local: str, remote: str) -> tuple[_End, _End]:
        key = link, local, remote
        if key not in self._links:
            if len(self._links) >= _PORTS:
                del self._links[next(iter(self._links))]
            theirs = _address(remote)
            ours = _address(local)
            if ours.version != theirs.version:  # an SCTP association may have both kinds
                ours = type(theirs)(0)
            port = _FIRST_PORT + self._opened % _PORTS
            self._links[key] = _End(ours, _DIAMETER_PORT), _End(theirs, port)
            self._opened += 1
        return self._links[key]


def _address(text: str) -> _Address:
    return ipaddress.ip_address(text.partition("%")[0] or 0)


def _packet(source: _End, target: _End, payload: bytes) -> bytes:
    segment = dpkt.tcp.TCP(
        sport=source.port,
        dport=target.port,
        seq=source.sequence,
        ack=target.sequence,
        flags=dpkt.tcp.TH_ACK | dpkt.tcp.TH_PUSH,
        data=payload,
    )
    source.sequence = source.sequence + len(payload) & 0xFFFFFFFF
    fields = {"src": source.address.packed, "dst": target.address.packed, "data": segment}
    if source.address.version == 4:
        return bytes(dpkt.ip.IP(p=dpkt.ip.IP_PROTO_TCP, **fields))
    return bytes(dpkt.ip6.IP6(nxt=dpkt.ip.IP_PROTO_TCP, hlim=64, plen=len(segment), **fields))
