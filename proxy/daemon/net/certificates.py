"""Checks the proxy's certificate, and issues certificates for a lab."""

import contextlib
import os
import ssl
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Final, NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from proxy.config.errors import ConfigError
from proxy.config.schema import Config, Tls
from proxy.core.peers.capabilities import certifies
from proxy.daemon.net import pem, tls

SOON: Final = timedelta(days=30)
_CLOCK_SKEW: Final = timedelta(hours=1)


def problems(config: Config) -> list[str]:
    """Why any peer would refuse the proxy's certificate, or the proxy any peer's."""
    if config.tls is None:
        return []
    try:
        chain, authorities = pem.read(config.tls)
        tls.load(config.tls)
    except ConfigError as error:
        return error.problems
    own = f"tls.certificate: {config.tls.certificate}"
    found = [f"{own} {fault}" for c in chain if (fault := out_of_date(c))]
    faults = [out_of_date(authority) for authority in authorities]
    if all(faults):
        found.append(f"tls.ca: {config.tls.ca} {faults[0]}")
    names = tls.names(chain[0].public_bytes(Encoding.DER))
    if not certifies(names, config.identity.lower().encode()):
        named = b", ".join(names).decode() or "no host"
        found.append(f"{own} names {named}, not the identity {config.identity}")
    return found


def warnings(config: Config) -> list[str]:
    """For a configuration with no `problems`."""
    if config.tls is None:
        return []
    found = [
        f"tls.{name} expires on {datetime.fromtimestamp(end, UTC):%Y-%m-%d}"
        for name, end in expiry(config.tls).items()
        if end < (datetime.now(UTC) + SOON).timestamp()
    ]
    if fault := _handshake(tls.load(config.tls)):
        found.append(
            f"tls.certificate: {config.tls.certificate} does not verify against {config.tls.ca}:"
            f" {fault}. That matters only to peers that judge it in the same way"
        )
    if config.tls.key.stat().st_mode & 0o004:
        found.append(f"tls.key: every user can read {config.tls.key}")
    return found


def expiry(tls: Tls) -> dict[str, float]:
    """When the first certificate of each file expires, in Unix time. Raises ConfigError."""
    return {
        name: min(c.not_valid_after_utc for c in pem.certificates(path)).timestamp()
        for name, path in (("certificate", tls.certificate), ("ca", tls.ca))
    }


def out_of_date(certificate: x509.Certificate) -> str | None:
    now = datetime.now(UTC)
    if certificate.not_valid_after_utc < now:
        return f"expired on {certificate.not_valid_after_utc:%Y-%m-%d %H:%M} UTC"
    if certificate.not_valid_before_utc > now:
        return f"is not valid until {certificate.not_valid_before_utc:%Y-%m-%d %H:%M} UTC"
    return None


def _handshake(contexts: tls.Contexts) -> str | None:
    """Connect the proxy to itself in memory, so that OpenSSL judges the chain in both roles."""
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    client = contexts.client.wrap_bio(down, up)
    server = contexts.server.wrap_bio(up, down, server_side=True)
    for end in (client, server) * 3:
        try:
            with contextlib.suppress(ssl.SSLWantReadError):
                end.do_handshake()
        except ssl.SSLError as error:
            role = "server" if end is client else "client"
            return f"{getattr(error, 'verify_message', None) or error.reason} (as a TLS {role})"
    return None


class Issued(NamedTuple):
    certificate: x509.Certificate
    key: ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey

    @classmethod
    def load(cls, certificate_path: Path, key_path: Path) -> "Issued":
        """Raises ConfigError."""
        certificate, key = pem.certificates(certificate_path)[0], pem.private_key(key_path)
        if not isinstance(key, ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey):
            raise ConfigError(f"{key_path} is neither an ECDSA nor an RSA key")
        if not pem.belongs(key, certificate):
            raise ConfigError(f"{key_path} is not the key of {certificate_path}")
        return cls(certificate, key)

    def save(self, certificate_path: Path, key_path: Path, replace: bool = False) -> None:
        """Raises FileExistsError, unless told to replace."""
        key = self.key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        certificate = self.certificate.public_bytes(Encoding.PEM)
        for path, mode, data in (key_path, 0o600, key), (certificate_path, 0o644, certificate):
            if replace:
                path.unlink(missing_ok=True)
            with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
                file.write(data)


def authority(
    name: str = "dgproxy lab CA",
    not_before: datetime | None = None,
    not_after: datetime | None = None,
) -> Issued:
    """A self-signed CA, by default for ten years."""
    return _certify(name, None, not_before, not_after or datetime.now(UTC) + timedelta(days=3650))


def issue(
    ca: Issued, identity: str, not_before: datetime | None = None, not_after: datetime | None = None
) -> Issued:
    """A certificate that serves a peer as TLS client and server, by default for a year."""
    return _certify(identity, ca, not_before, not_after or datetime.now(UTC) + timedelta(days=365))


def _certify(name: str, ca: Issued | None, start: datetime | None, end: datetime) -> Issued:
    """A new key and its certificate. With no `ca`, it is a CA and signs its own."""
    is_ca = ca is None
    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name[:64])])  # RFC 5280's bound
    builder = (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(ca.certificate.subject if ca else subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(start or min(datetime.now(UTC), end) - _CLOCK_SKEW)
        .not_valid_after(end)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(
            x509.BasicConstraints(is_ca, path_length=0 if is_ca else None), critical=True
        )
        .add_extension(_usage(signs_certificates=is_ca), critical=True)
    )
    if ca:
        roles = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
        signer = x509.AuthorityKeyIdentifier.from_issuer_public_key(ca.key.public_key())
        names = x509.SubjectAlternativeName([x509.DNSName(name)])
        for extension in x509.ExtendedKeyUsage(roles), names, signer:
            builder = builder.add_extension(extension, critical=False)
    return Issued(builder.sign(ca.key if ca else key, hashes.SHA256()), key)


def _usage(signs_certificates: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=not signs_certificates,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=signs_certificates,
        crl_sign=signs_certificates,
        encipher_only=False,
        decipher_only=False,
    )
