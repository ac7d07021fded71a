"""Source networks and IPv6, on real sockets."""

import socket

import pytest

from proxy.wire import codes as c
from tests.interop.peers import greet, open_sessions, partly_failing_command
from tests.support import needs
from tests.support.process import PATIENCE, PEERS, Proxy, Socket, free_port, until
from tests.support.rig import PCRF, PGW, PGW2


def cea_for(identity, address, source):
    peer = Socket(identity, socket.create_connection(address, source_address=(source, 0)))
    return peer.ask(peer.common(c.CAPABILITIES_EXCHANGE, *peer.capabilities()))


def test_a_pinned_peer_gets_in_only_from_its_networks(tmp_path):
    with Proxy(tmp_path, f'{PEERS}networks = ["127.0.5.0/24", "::1/128"]') as proxy:
        address = "127.0.0.1", proxy.port
        cea = cea_for(PCRF, address, "127.0.6.1")
        assert (cea.result, cea.error) == (c.UNKNOWN_PEER, f"{PCRF} may not connect from 127.0.6.1")
        until(lambda: cea.error in proxy.log.read_text(), "the log line")
        assert cea_for(PCRF, address, "127.0.5.1").result == c.SUCCESS


def test_ipv6_listening_dialling_and_pinning(tmp_path):
    try:
        listener = socket.create_server(("::1", 0), family=socket.AF_INET6)
    except OSError:
        needs.lacking("IPv6 on loopback")
    port, loopback = free_port(), b"\0\2" + socket.inet_pton(socket.AF_INET6, "::1")
    tables = f"""
        [[listen]]
        address = "[::1]:{port}"
        [[client]]
        identity = "{PGW}"
        networks = "::1/128"
        [[client]]
        identity = "{PGW2}"
        networks = "127.0.0.0/8"
        [[server]]
        identity = "{PCRF}"
        connect = "[::1]:{listener.getsockname()[1]}"
        """
    with listener, Proxy(tmp_path, tables) as proxy:
        listener.settimeout(PATIENCE)
        pcrf = Socket(PCRF, listener.accept()[0])
        cer = pcrf.one()
        assert cer.all(c.HOST_IP_ADDRESS) == [loopback]
        pcrf.send(pcrf.answer(cer, c.SUCCESS, *pcrf.capabilities()))
        until(lambda: "peer open" in proxy.log.read_text(), "the server's link")
        assert cea_for(PGW2, ("::1", port), "::1").error == f"{PGW2} may not connect from ::1"
        assert cea_for(PGW, ("127.0.0.1", proxy.port), "127.0.0.1").result == c.UNKNOWN_PEER
        pgw = greet(Socket(PGW, socket.create_connection(("::1", port))))
        partly_failing_command(pgw, pcrf, open_sessions(pgw, pcrf, 5))


def test_a_link_is_dialled_from_its_local_address(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        link = f'connect = "127.0.0.1:{listener.getsockname()[1]}"\nlocal_addresses = "127.0.7.1"'
        with Proxy(tmp_path, PEERS + link):
            listener.settimeout(PATIENCE)
            sock, (source, _) = listener.accept()
            assert source == "127.0.7.1"
            assert Socket(PCRF, sock).one().get(c.HOST_IP_ADDRESS) == b"\0\1\x7f\0\7\1"


@pytest.mark.parametrize("command", ["check", "run"])
def test_plain_tcp_beyond_loopback_needs_a_setting(tmp_path, command):
    listener = f'[[listen]]\naddress = "0.0.0.0:{free_port()}"'
    done = Proxy(tmp_path, PEERS + listener).cli(command)
    assert done.returncode == 1 and "allow_plaintext" in done.stderr
