"""TLS 1.2 or later, with certificates both ways (RFC 6733 §13.1).

The handshake checks the chain and the dates. The name is checked later, against the Origin-Host
of the CER or CEA, which is not known until then.
"""

import contextlib
import hashlib
import ssl
from typing import Any, NamedTuple, NoReturn

from cryptography import x509
from cryptography.x509.oid import NameOID

from proxy.config.document import read_file
from proxy.config.errors import ConfigError
from proxy.config.schema import Tls
from proxy.daemon.net import pem


class Contexts(NamedTuple):
    server: ssl.SSLContext
    client: ssl.SSLContext


class _ServerContext(ssl.SSLContext):
    """Resumes no session, which would let a peer in without a certificate that is valid today.

    Python cannot turn off TLS 1.2's session cache. But a connection keeps the cache of the
    context that it began with, so each begins with an empty one and then takes this one's files.
    """

    def wrap_bio(self, *args: Any, **kwargs: Any) -> ssl.SSLObject:
        connection = _strict(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).wrap_bio(*args, **kwargs)
        connection.context = self
        return connection


def load(tls: Tls) -> Contexts:
    """Raises ConfigError if the files cannot be used."""
    pem.read(tls)  # says what is wrong more clearly than OpenSSL does
    contexts = Contexts(
        _strict(_ServerContext(ssl.PROTOCOL_TLS_SERVER)),
        _strict(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)),
    )
    try:
        for context in contexts:
            context.load_cert_chain(tls.certificate, tls.key, password=_no_password)
            context.load_verify_locations(tls.ca)
    except OSError as error:
        cause = str(getattr(error, "reason", None) or error).replace("_", " ").lower()
        files = f"{tls.certificate}, {tls.key} and {tls.ca}"
        raise ConfigError(f"tls: OpenSSL cannot use {files}: {cause}") from None
    return contexts


def fingerprint(tls: Tls | None) -> bytes:
    """Changes when the certificate, the key or the CA does."""
    digest = hashlib.sha256()
    for path in (tls.certificate, tls.key, tls.ca) if tls else ():
        with contextlib.suppress(OSError):
            digest.update(read_file(path))
    return digest.digest()


def _strict(context: ssl.SSLContext) -> ssl.SSLContext:
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.check_hostname = False
    context.verify_mode = ssl.CERT_REQUIRED
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # an issuing CA may be the one trusted
    context.options |= ssl.OP_NO_TICKET | ssl.OP_NO_RENEGOTIATION
    if context.protocol == ssl.PROTOCOL_TLS_SERVER:
        context.num_tickets = 0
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
