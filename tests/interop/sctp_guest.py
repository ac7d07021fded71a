"""SCTP against freeDiameter. `python -m tests.interop.sctp` runs these in a kernel that has it.

They need root, to read packets. One proxy serves them all, as it is slow to start when emulated.
"""

import contextlib
import socket
import struct
import subprocess
import threading
from pathlib import Path
from typing import NamedTuple

import pytest

from proxy.daemon.control.client import ControlError
from proxy.daemon.net import certificates
from proxy.wire import codes as c
from tests.interop import peers
from tests.support.messages import REALM, Msg, avp
from tests.support.process import Proxy, Socket, free_port, until
from tests.support.rig import PCRF, PCRF2, PGW, PGW2, PROXY

SLOW = 300
LISTENING = ["127.0.0.11", "127.0.0.12"]
DIALLING = ["127.0.0.21", "127.0.0.22"]
REMOTE = ["127.0.0.31", "127.0.0.32"]
CLIENT_SIDE, SERVER_SIDE = "front.example.net", "back.example.net"
DIRECT_REALM = "direct.example.net"
UNKNOWN_AVP = 65000


class Chunk(NamedTuple):
    """A DATA chunk (RFC 9260 §3.3.1)."""

    source_port: int
    destination_port: int
    begins: bool
    ends: bool
    protocol: int
    data: bytes


class Packets:
    """Reads the guest's own SCTP packets."""

    def __init__(self):
        self.chunks = []
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_SCTP)
        self._socket.setsockopt(socket.SOL_SOCKET, 33, 64 << 20)  # SO_RCVBUFFORCE
        self._socket.setblocking(False)

    def read(self):
        with contextlib.suppress(BlockingIOError):
            while True:
                packet = self._socket.recv(1 << 17)
                at = (packet[0] & 15) * 4
                ports = struct.unpack_from("!HH", packet, at)
                at += 12
                while at < len(packet):
                    kind, flags, length = struct.unpack_from("!BBH", packet, at)
                    if kind == 0:
                        protocol = int.from_bytes(packet[at + 12 : at + 16])
                        data = packet[at + 16 : at + length]
                        self.chunks.append(Chunk(*ports, flags & 2, flags & 1, protocol, data))
                    at += length + -length % 4
        return self.chunks


class SctpPeer(Socket):
    def __init__(self, identity, host, port):
        with socket.socket() as unused:
            super().__init__(identity, unused, DIRECT_REALM)
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.sock = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_SCTP)
        self.sock.setsockopt(socket.SOL_SOCKET, 32, 4 << 20)  # SO_SNDBUFFORCE
        self.sock.settimeout(60)
        self.sock.connect((host, port))


class Network(NamedTuple):
    """PCEF, TCP, freeDiameter, SCTP, the proxy, SCTP, freeDiameter, TCP, PCRF."""

    proxy: Proxy
    port: int
    port6: int
    back_port: int
    pgw: Socket
    pcrf: Socket
    packets: Packets
    sessions: list

    def sent_by_proxy(self):
        return [
            chunk
            for chunk in self.packets.read()
            if chunk.source_port == self.port or chunk.destination_port == self.back_port
        ]


def ip(arguments):
    subprocess.run(["busybox", "ip", *arguments.split()], check=True)


def associations():
    """The local port, remote port, local addresses and remote addresses of each."""
    for line in Path("/proc/net/sctp/assocs").read_text().splitlines()[1:]:
        local, remote = (half.replace("*", "").split() for half in line.split("<->"))
        yield int(local[11]), int(local[12]), set(local[13:]), {a for a in remote if "." in a}


def freediameter(stack, folder, ca, identity, scripted, connect):
    folder.mkdir()
    ca.save(folder / "ca.pem", folder / "ca.key")
    certificates.issue(ca, identity).save(folder / "own.pem", folder / "own.key")
    settings = f"""
        Identity = "{identity}"; Realm = "{REALM}";
        TLS_Cred = "own.pem", "own.key"; TLS_CA = "ca.pem"; TLS_DH_Bits = 768;
        {connect}"""
    return stack.enter_context(peers.freediameter(folder, settings, scripted, identity, SLOW))


def serves(proxy):
    assert proxy.process.poll() is None, proxy.log.read_text()
    with contextlib.suppress(ControlError):
        return proxy.status()


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    folder, ca = tmp_path_factory.mktemp("sctp"), certificates.authority()
    port, port6, packets = free_port(), free_port(), Packets()
    interfaces = {name for _, name in socket.if_nameindex()}
    assert interfaces == {"lo", "dummy0"}, "only for the guest: it changes addresses and routes"
    ip("address add 198.51.100.1/32 dev dummy0")  # freeDiameter does not start with loopback alone
    ip("link set dummy0 up")
    for address in REMOTE:  # it listens on every address
        ip(f"address add {address}/32 dev lo")
    with contextlib.ExitStack() as stack:
        back = freediameter(stack, folder / "back", ca, SERVER_SIDE, [PCRF, PROXY], "")
        proxy = Proxy(
            folder / "proxy",
            f"""
            [[listen]]
            address = "{LISTENING[0]}:{port}"
            extra_addresses = {LISTENING[1:]}
            transport = "sctp"
            [[listen]]
            address = "[::1]:{port6}"
            transport = "sctp"
            [[client]]
            identity = "{CLIENT_SIDE}"
            agent = true
            [[client]]
            identity = "{PGW2}"
            [[server]]
            identity = "{PCRF2}"
            realm = "{DIRECT_REALM}"
            [[server]]
            identity = "{SERVER_SIDE}"
            agent = true
            transport = "sctp"
            connect = "{REMOTE[0]}:{back.port}"
            extra_addresses = {REMOTE[1:]}
            local_addresses = {DIALLING}
            [timeouts]
            request = "60s"
            """,
        ).start(wait=False)
        stack.push(proxy.__exit__)
        until(lambda: serves(proxy), "the proxy to start", SLOW)
        targets = "".join(f'ConnectTo = "{address}"; ' for address in LISTENING)
        connect = f'ConnectPeer = "{PROXY}" {{ {targets} Port = {port}; No_TCP; No_TLS; }};'
        front = freediameter(stack, folder / "front", ca, CLIENT_SIDE, [PGW], connect)
        until(lambda: front.is_open(PROXY) and back.is_open(PROXY), "both links", 60)
        pgw, pcrf = peers.join(front, PGW), peers.join(back, PCRF)
        sessions = peers.open_sessions(pgw, pcrf, 60)
        yield Network(proxy, port, port6, back.port, pgw, pcrf, packets, sessions)
        assert peers.times_opened(front, PROXY) == peers.times_opened(back, PROXY) == 1


def command(network, *avps):
    peers.partly_failing_command(network.pgw, network.pcrf, network.sessions, *avps)
    del network.sessions[1:3]  # those that failed have left the group


def test_both_associations_have_several_addresses_at_each_end(network):
    [accepted] = [a for a in associations() if a[0] == network.port]
    [dialled] = [a for a in associations() if a[1] == network.back_port]
    assert accepted[2] == set(LISTENING) and accepted[3] >= set(REMOTE)
    assert dialled[2] == set(DIALLING) and dialled[3] >= set(REMOTE)


def test_the_cer_and_the_cea_list_every_local_address(network):
    whole = [Msg.decode(k.data) for k in network.sent_by_proxy() if k.begins and k.ends]
    listed = {
        message.is_request: {socket.inet_ntoa(a[2:]) for a in message.all(c.HOST_IP_ADDRESS)}
        for message in whole
        if message.command == c.CAPABILITIES_EXCHANGE
    }
    assert listed == {True: set(DIALLING), False: set(LISTENING)}


def test_a_group_command_with_a_partial_failure_crosses_both_associations(network):
    command(network)


def test_a_large_group_command_crosses_freediameter(network):
    command(network, avp(UNKNOWN_AVP, bytes(range(250)) * 240, 0))
    assert any(not chunk.begins and not chunk.ends for chunk in network.sent_by_proxy())


def test_each_record_is_one_message_with_payload_protocol_id_46(network):
    chunks = network.sent_by_proxy()
    for side in (
        [chunk for chunk in chunks if chunk.source_port == network.port],
        [chunk for chunk in chunks if chunk.destination_port == network.back_port],
    ):
        assert len(side) > 60 and {chunk.protocol for chunk in side} == {46}
    whole = [chunk.data for chunk in chunks if chunk.begins and chunk.ends]
    assert all(int.from_bytes(data[1:4]) == len(data) for data in whole)


def test_the_largest_message_crosses_from_ipv6_to_ipv4(network):
    """It is larger than any send buffer that Linux allows by default."""
    pgw = peers.greet(SctpPeer(PGW2, "::1", network.port6))
    pcrf = peers.greet(SctpPeer(PCRF2, LISTENING[1], network.port))
    ballast = avp(UNKNOWN_AVP, bytes(range(250)) * 4000, 0)
    request = pgw.ccr(f"{PGW2};1", c.INITIAL_REQUEST, 0, ballast, realm=DIRECT_REALM)
    sender = threading.Thread(target=pgw.send, args=[request])
    sender.start()
    arrived = pcrf.one()
    sender.join()
    assert ballast in arrived.avps
    pcrf.send(pcrf.answer(arrived, c.SUCCESS, ballast))
    assert ballast in pgw.one().avps


def test_traffic_moves_to_the_second_address_when_the_first_fails(network):
    ip(f"address del {REMOTE[0]}/32 dev lo")
    ip(f"route add blackhole {REMOTE[0]}/32 table local")
    with pytest.raises(OSError), socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.connect((REMOTE[0], network.back_port))
    command(network)
