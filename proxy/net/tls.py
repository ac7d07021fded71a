"""TLS 1.2 or later, with certificates both ways (RFC 6733 §13.1).

The handshake checks the chain and the dates. The name is checked later, against the Origin-Host
of the CER or CEA, which is not known until then.
"""

import ssl
from typing import NamedTuple, NoReturn

from cryptography import x509
from cryptography.x509.oid import NameOID

from proxy.config.errors import ConfigError
from proxy.config.schema import Tls
from proxy.net import pem


class Contexts(NamedTuple):
    server: ssl.SSLContext
    client: ssl.SSLContext


def load(tls: Tls) -> Contexts:
    """Raises ConfigError if the files cannot be used."""
    pem.read(tls)  # says what is wrong more clearly than OpenSSL does
    try:
        server = _context(ssl.PROTOCOL_TLS_SERVER, tls)
        client = _context(ssl.PROTOCOL_TLS_CLIENT, tls)
    except OSError as error:
        cause = str(getattr(error, "reason", None) or error).replace("_", " ").lower()
        files = f"{tls.certificate}, {tls.key} and {tls.ca}"
        raise ConfigError([f"tls: OpenSSL cannot use {files}: {cause}"]) from None
    server.num_tickets = 0
    return Contexts(server, client)


def _context(protocol: int, tls: Tls) -> ssl.SSLContext:
    context = ssl.SSLContext(protocol)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.check_hostname = False
    context.verify_mode = ssl.CERT_REQUIRED
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # an issuing CA may be the one trusted
    # A resumed session would let a peer in without showing a certificate that is valid today.
    context.options |= ssl.OP_NO_TICKET | ssl.OP_NO_RENEGOTIATION
    context.load_cert_chain(tls.certificate, tls.key, password=_no_password)
    context.load_verify_locations(tls.ca)
    return context


def _no_password() -> NoReturn:
    """Without this, OpenSSL would wait for one on the terminal."""
    raise OSError("the key is encrypted")


def names(der: bytes) -> tuple[bytes, ...]:
    """A certificate's DNS names, or else its common names, in lower case. Empty if unreadable."""
    try:
        certificate = x509.load_der_x509_certificate(der)
        found = [
            name
            for extension in certificate.extensions
            if isinstance(extension.value, x509.SubjectAlternativeName)
            for name in extension.value.get_values_for_type(x509.DNSName)
        ] or [str(a.value) for a in certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)]
    except pem.UNREADABLE:
        return ()
    return tuple(name.encode().lower() for name in found)
