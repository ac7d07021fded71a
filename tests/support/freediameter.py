"""Runs freeDiameter as a relay, over plain TCP or TLS, on either side of the proxy.

    peers = [Peer("pcef.example.net"), Peer("proxy.example.net", port=3868)]
    with freediameter.relay(tmp_path, peers) as relay:
        ...  # dial relay.port; with TLS, relay.tls_port

freeDiameter ignores a loopback ListenOn, so it listens on every address. It admits only `peers`.
"""

import contextlib
import datetime
import re
import socket
import ssl
import subprocess
import time
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import NameOID

PROGRAM = "freeDiameterd"
PACKAGE = "freediameterd"


class Peer(NamedTuple):
    """A node that may connect. With a `port`, freeDiameter dials it."""

    identity: str
    port: int | None = None
    tls: bool = False


class Credentials(NamedTuple):
    certificate: Path
    key: Path
    ca: Path

    def client_context(self):
        context = ssl.create_default_context(cafile=self.ca)
        context.load_cert_chain(self.certificate, self.key)
        return context


class Relay(NamedTuple):
    process: subprocess.Popen
    identity: str
    port: int
    tls_port: int
    log: Path

    def is_open(self, identity):
        """Is the link to this peer ready for traffic? A quiet relay does not say."""
        states = re.findall(rf"-> '(\w+)'\s+'{re.escape(identity)}'", self.log.read_text())
        return states[-1:] == ["STATE_OPEN"]


class Authority:
    """A throwaway CA. freeDiameter wants an RSA certificate in its own name even without TLS."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self._key = rsa.generate_private_key(65537, 2048)
        self.ca = self.folder / "ca.pem"
        self.ca.write_bytes(self._sign("Test CA", self._key, is_ca=True))

    def issue(self, identity):
        key = rsa.generate_private_key(65537, 2048)
        issued = Credentials(
            self.folder / f"{identity}.pem", self.folder / f"{identity}.key", self.ca
        )
        issued.certificate.write_bytes(self._sign(identity, key, is_ca=False))
        issued.key.touch(0o600)
        issued.key.write_bytes(
            key.private_bytes(
                serialization.Encoding.PEM,
                serialization.PrivateFormat.PKCS8,
                serialization.NoEncryption(),
            )
        )
        return issued

    def _sign(self, name, key, is_ca):
        now = datetime.datetime.now(datetime.UTC)
        usage = x509.KeyUsage(True, False, not is_ca, False, False, is_ca, is_ca, False, False)
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())
        builder = (
            x509.CertificateBuilder()
            .subject_name(x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)]))
            .issuer_name(x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, "Test CA")]))
            .public_key(key.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(now - datetime.timedelta(days=1))
            .not_valid_after(now + datetime.timedelta(days=90))
            .add_extension(x509.BasicConstraints(is_ca, None), critical=True)
            .add_extension(usage, critical=True)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
            .add_extension(issuer, critical=False)
        )
        if not is_ca:
            builder = builder.add_extension(
                x509.SubjectAlternativeName([x509.DNSName(name)]), critical=False
            )
        return builder.sign(self._key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)


def free_ports(count):
    with contextlib.ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [listener.getsockname()[1] for listener in held]


def is_listening(port):
    """Asks the kernel, since a trial connection would show up in the relay's log."""
    tables = Path("/proc/net").glob("tcp*")
    rows = [line.split() for table in tables for line in table.read_text().splitlines()[1:]]
    return any(row[1].endswith(f":{port:04X}") and row[3] == "0A" for row in rows)


def configure(folder, peers, identity, realm, port, tls_port, credentials, threads):
    """Write the configuration, and return its path."""
    allowed = folder / "allowed.conf"
    # ALLOW_IPSEC is how freeDiameter is told that a link needs no TLS.
    allowed.write_text(
        "".join(f"{'' if peer.tls else 'ALLOW_IPSEC '}{peer.identity}\n" for peer in peers)
    )
    dialled = "".join(
        f'ConnectPeer = "{peer.identity}" {{ ConnectTo = "127.0.0.1"; Port = {peer.port}; '
        f"{'' if peer.tls else 'No_TLS; '}}};\n"
        for peer in peers
        if peer.port
    )
    path = folder / "freediameter.conf"
    path.write_text(
        f"""\
Identity = "{identity}";
Realm = "{realm}";
Port = {port};
SecPort = {tls_port};
No_IPv6;
No_SCTP;
TcTimer = 1;
AppServThreads = {threads};
TLS_Cred = "{credentials.certificate}", "{credentials.key}";
TLS_CA = "{credentials.ca}";
LoadExtension = "acl_wl.fdx" : "{allowed}";
{dialled}"""
    )
    return path


@contextlib.contextmanager
def relay(
    folder,
    peers,
    *,
    identity="relay.example.net",
    realm="example.net",
    authority=None,
    threads=4,
    quiet=False,
    prefix=(),
):
    """A listening relay. For TLS, pass the `authority` that issued the peers' certificates.

    It needs the packages freediameterd and freediameter-extensions. `prefix` goes before the
    command.
    """
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    credentials = (authority or Authority(folder)).issue(identity)
    port, tls_port = free_ports(2)
    path = configure(folder, peers, identity, realm, port, tls_port, credentials, threads)
    log = folder / "freediameter.log"
    command = [*prefix, PROGRAM, "--conf", path, *(["-q", "-q", "-q"] if quiet else [])]
    with log.open("wb") as output:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
    try:
        deadline = time.monotonic() + 120
        while not (is_listening(port) and is_listening(tls_port)):
            if process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"freeDiameter did not start:\n{log.read_text()[-2000:]}")
            time.sleep(0.02)
        yield Relay(process, identity, port, tls_port, log)
    finally:
        process.kill()  # its own shutdown waits many seconds for peers that have gone
        process.wait()
