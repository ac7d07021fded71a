"""TLS on listeners and on dialled links, against the running proxy."""

import contextlib
import itertools
import socket
import ssl
import threading
from datetime import UTC, datetime, timedelta

import pytest

from proxy.daemon.net import certificates
from proxy.wire import codes as c
from tests.interop.peers import greet, open_sessions, partly_failing_command
from tests.support.messages import avp
from tests.support.process import PATIENCE, Proxy, Socket, free_port, until
from tests.support.rig import PCRF, PGW, PROXY

TLS = '[tls]\ncertificate = "own.pem"\nkey = "own.key"\nca = "ca.pem"\n'
OLD_VERSIONS = pytest.mark.filterwarnings("ignore:ssl.TLSVersion:DeprecationWarning")
# Each way for a peer to be wrong, with what the log then says of it.
FAULTS = {
    "wrong CA": "unable to get local issuer certificate",
    "expired": "certificate has expired",
    "not yet valid": "certificate is not yet valid",
    "wrong name": "the certificate does not name",
    "too deep for its wildcard": "the certificate does not name",
    "TLS 1.1": "PROTOCOL",
}


class Lab:
    """The proxy's files, and TLS contexts for its peers."""

    def __init__(self, folder):
        self.folder, self.ca = folder, certificates.authority()
        self.ca.save(folder / "ca.pem", folder / "ca.key")
        certificates.issue(self.ca, PROXY).save(folder / "own.pem", folder / "own.key")

    def context(self, protocol, identity, fault=None):
        context = ssl.SSLContext(protocol)
        context.verify_mode = ssl.CERT_REQUIRED
        context.load_verify_locations(self.folder / "ca.pem")
        if fault == "TLS 1.1":
            context.set_ciphers("ALL:@SECLEVEL=0")
            context.minimum_version = context.maximum_version = ssl.TLSVersion.TLSv1_1
        if fault == "no certificate":
            context.set_ciphers("aNULL:ALL:@SECLEVEL=0")
            if protocol == ssl.PROTOCOL_TLS_SERVER:
                context.verify_mode = ssl.CERT_NONE
                context.maximum_version = ssl.TLSVersion.TLSv1_2  # 1.3 has no anonymous server
            return context
        ca = certificates.authority("another CA") if fault == "wrong CA" else self.ca
        names = {"wrong name": "other.example.net", "too deep for its wildcard": "*.net"}
        now, day = datetime.now(UTC), timedelta(days=1)
        dates = {"expired": (now - 2 * day, now - day), "not yet valid": (now + day, now + 2 * day)}
        files = self.folder / "peer.pem", self.folder / "peer.key"
        issued = certificates.issue(ca, names.get(fault, identity), *dates.get(fault, ()))
        issued.save(*files, replace=True)
        context.load_cert_chain(*files)
        return context

    def dial(self, port, identity, fault=None, version=None, named=None):
        context = self.context(ssl.PROTOCOL_TLS_CLIENT, named or identity, fault)
        if version:
            context.maximum_version = version
        sock = socket.create_connection(("127.0.0.1", port), PATIENCE)
        return Socket(identity, context.wrap_socket(sock, server_hostname=PROXY))

    def answer(self, listener, identity, fault=None):
        context = self.context(ssl.PROTOCOL_TLS_SERVER, identity, fault)
        listener.settimeout(PATIENCE)
        sock = listener.accept()[0]
        sock.settimeout(PATIENCE)
        peer = Socket(identity, context.wrap_socket(sock, server_side=True))
        peer.send(peer.answer(peer.one(), c.SUCCESS, *peer.capabilities()))
        return peer


def server_name(fault):
    return f"{fault.lower().replace(' ', '-').replace('.', '')}.example.net"


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    """A proxy that listens with TLS, and dials one server for each fault."""
    lab, port = Lab(tmp_path_factory.mktemp("tls")), free_port()
    tables = f'[[listen]]\naddress = "127.0.0.1:{port}"\ntls = true\n{TLS}'
    tables += '[[client]]\nidentity = "pgw*.example.net"\ntls = true\n'
    tables += '[timeouts]\nhandshake = "10m"\n'
    with contextlib.ExitStack() as stack:
        listeners = {}
        for fault in (*FAULTS, "no certificate", "none"):
            listeners[fault] = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
            tables += f'[[server]]\nidentity = "{server_name(fault)}"\ntls = true\n'
            tables += f'connect = "127.0.0.1:{listeners[fault].getsockname()[1]}"\n'
        yield lab, stack.enter_context(Proxy(lab.folder, tables)), port, listeners


@contextlib.contextmanager
def logs(proxy, *words):
    """Afterwards, one new line has all these words."""
    start = len(proxy.log.read_text())
    yield

    def found():
        lines = proxy.log.read_text()[start:].splitlines()
        return any(all(word in line for word in words) for line in lines)

    until(found, f"a line with {words} in {proxy.log}")


_numbers = itertools.count(100)


def new_client():
    return f"pgw{next(_numbers)}.example.net"


def cer(peer):
    return peer.common(c.CAPABILITIES_EXCHANGE, *peer.capabilities())


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_a_listener_admits_a_certified_peer(running, version):
    lab, _, port, _ = running
    assert greet(lab.dial(port, new_client(), version=version)).sock.version() == (
        version.name.replace("_", ".")
    )


def test_a_wildcard_or_a_name_in_capitals_certifies_a_peer(running):
    lab, _, port, _ = running
    for identity, named in (
        (new_client(), "*.example.net"),
        ("PGW7.example.net", "pgw7.EXAMPLE.net"),
    ):
        peer = lab.dial(port, identity, named=named)
        assert peer.ask(cer(peer)).result == c.SUCCESS


@OLD_VERSIONS
@pytest.mark.parametrize("fault", [*FAULTS, "no certificate"])
def test_a_listener_refuses(running, fault):
    lab, proxy, port, _ = running
    identity = new_client()
    reason = FAULTS.get(fault, "PEER_DID_NOT_RETURN_A_CERTIFICATE")
    with logs(proxy, "connection refused", reason), pytest.raises((ssl.SSLError, ConnectionError)):
        peer = lab.dial(port, identity, fault)
        cea = peer.ask(cer(peer))
        assert cea.result == c.UNKNOWN_PEER and reason in cea.error
        peer.one()


def test_a_tls_listener_says_nothing_in_the_clear(running):
    _, proxy, port, _ = running
    peer = Socket(new_client(), socket.create_connection(("127.0.0.1", port)))
    with logs(proxy, "connection refused", "TLS"), contextlib.suppress(ConnectionResetError):
        peer.send(cer(peer))
        assert PROXY.encode() not in peer.sock.makefile("rb").read()


def test_a_tls_only_peer_is_refused_on_a_plain_link(running):
    _, proxy, _, _ = running
    for identity in (new_client(), server_name("none")):
        peer = Socket(identity, socket.create_connection(("127.0.0.1", proxy.port)))
        with logs(proxy, "connection refused", f"{identity} must connect with TLS"):
            assert peer.ask(cer(peer)).result == c.UNKNOWN_PEER
        with pytest.raises(ConnectionError):
            peer.one()


def test_a_clients_certificate_does_not_let_it_connect_as_a_server(running):
    lab, _, port, _ = running
    peer = lab.dial(port, server_name("none"), named=PGW)
    cea = peer.ask(cer(peer))
    assert cea.result == c.UNKNOWN_PEER and "the certificate does not name" in cea.error


def test_a_dialled_link_opens_with_a_certified_peer(running):
    lab, proxy, _, listeners = running
    with logs(proxy, "peer open", server_name("none")):
        peer = lab.answer(listeners["none"], server_name("none"))
    assert peer.sock.getpeercert()["subjectAltName"] == (("DNS", PROXY),)


@OLD_VERSIONS
@pytest.mark.parametrize("fault", [*FAULTS, "no certificate"])
def test_a_dialled_link_is_given_up(running, fault):
    lab, proxy, _, listeners = running
    name, reason = server_name(fault), FAULTS.get(fault, "HANDSHAKE_FAILURE")
    with logs(proxy, name, reason), pytest.raises((ssl.SSLError, ConnectionError)):
        lab.answer(listeners[fault], name, fault).one()
    assert not [
        line for line in proxy.log.read_text().splitlines() if "peer open" in line and name in line
    ]


@pytest.fixture
def pair(tmp_path):
    """A client that has dialled in and a server that was dialled, both with TLS."""
    lab, port = Lab(tmp_path), free_port()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        tables = f"""{TLS}
            [[listen]]
            address = "127.0.0.1:{port}"
            tls = true
            [[client]]
            identity = "pgw*.example.net"
            [[server]]
            identity = "{PCRF}"
            connect = "127.0.0.1:{listener.getsockname()[1]}"
            tls = true
            [limits]
            send_buffer = "64MiB"  # nothing of a burst is shed, however late the server reads
            """
        with Proxy(tmp_path, tables) as proxy:
            pcrf = lab.answer(listener, PCRF)
            until(lambda: "peer open" in proxy.log.read_text(), "the server's link")
            yield lab, proxy, port, greet(lab.dial(port, PGW)), pcrf


def test_bursts_and_large_messages_cross_whole_and_in_order(pair):
    *_, pgw, pcrf = pair
    partly_failing_command(pgw, pcrf, open_sessions(pgw, pcrf, 250))
    # Around the size of a TLS record, and in all more than the sockets hold.
    sizes = [*range(16_100, 16_400, 4), *[1_000_000] * 8, *[0] * 3000]
    ballast = [avp(65000, bytes([n % 251]) * size, 0) for n, size in enumerate(sizes)]
    requests = [pgw.ccr(f"burst;{n}", c.INITIAL_REQUEST, 0, b) for n, b in enumerate(ballast)]
    pgw.send(*requests)
    arrived = pcrf.many(len(sizes))
    assert [request.get(65000) for request in arrived] == [b.data for b in ballast]
    answers = [
        pcrf.answer(request, c.SUCCESS, b) for request, b in zip(arrived, ballast, strict=True)
    ]
    sender = threading.Thread(target=pcrf.send, args=answers)
    sender.start()
    assert [answer.get(65000) for answer in pgw.many(len(sizes))] == [b.data for b in ballast]
    sender.join()


def test_a_reload_takes_new_certificates_and_keeps_the_links(pair):
    lab, proxy, port, pgw, pcrf = pair
    renewed = certificates.issue(lab.ca, PROXY)
    renewed.save(lab.folder / "own.pem", lab.folder / "own.key", replace=True)
    assert (done := proxy.cli("reload")).returncode == 0, done.stderr
    shown = greet(lab.dial(port, new_client())).sock.getpeercert()
    assert int(shown["serialNumber"], 16) == renewed.certificate.serial_number
    assert open_sessions(pgw, pcrf, 1) and pgw.common_requests == pcrf.common_requests == []
