"""Reads the API's tokens and certificate, and says what a token permits."""

import hashlib
import hmac
import re
import ssl
import stat
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Final, Literal, NamedTuple, TypeVar

from cryptography import x509

from proxy.config.document import encoding_of, read_file
from proxy.config.errors import ConfigError
from proxy.config.schema import Api
from proxy.daemon.net import certificates, pem

MIN_TOKEN: Final = 32
_MAX_TOKEN: Final = 1024
_TOKEN: Final = re.compile(r"[A-Za-z0-9._~+/-]+=*")  # b64token (RFC 6750 §2.1)

Access = Literal["full", "read"]
T = TypeVar("T")


class Credentials(NamedTuple):
    digests: dict[Access, bytes]  # the tokens themselves are not kept, so none can be logged
    context: ssl.SSLContext | None
    chain: list[x509.Certificate]
    warnings: list[str]

    def access(self, token: bytes) -> Access | None:
        """Digests have one length, so the time taken shows nothing of a token."""
        digest = hashlib.sha256(token).digest()
        found = [name for name, known in self.digests.items() if hmac.compare_digest(digest, known)]
        return found[0] if found else None


def load(api: Api) -> Credentials:
    """It blocks. Raises ConfigError with the problems of all the files."""
    problems: list[str] = []

    def attempt(key: str, reader: Callable[[Path], T]) -> T | None:
        try:
            return reader(path) if (path := getattr(api, key)) else None
        except ConfigError as error:
            problems.extend(f"api.{key}: {problem}" for problem in error.problems)
            return None

    full, read = attempt("token_file", _digest), attempt("read_token_file", _digest)
    chain, key = attempt("certificate", pem.certificates), attempt("key", pem.private_key)
    if full and full == read:
        problems.append("api.read_token_file: it has the same token as token_file")
    if chain and key and not pem.belongs(key, chain[0]):
        problems.append(f"api.key: {api.key} is not the key of {api.certificate}")
    if problems or not full:
        raise ConfigError(*problems)
    digests: dict[Access, bytes] = {"full": full, "read": read} if read else {"full": full}
    return Credentials(digests, _context(api), chain or [], _warnings(api, chain or []))


def changes(old: Credentials | None, new: Credentials | None) -> list[str]:
    if old is None or new is None:
        return []
    return [
        *["api: new tokens"] * (old.digests != new.digests),
        *["api: new certificate"] * bool(new.chain and old.chain != new.chain),
    ]


def _digest(path: Path) -> bytes:
    try:
        mode = path.stat().st_mode
        if not stat.S_ISREG(mode):
            raise ConfigError(f"{path} is not a file")
        # Its group may read it, which is how a container or a service is given a secret.
        if mode & (stat.S_IROTH | stat.S_IWOTH | stat.S_IWGRP):
            raise ConfigError(f"other users can read or change {path}; chmod 600 it")
        data = read_file(path)
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from None
    token = data.decode(encoding_of(data) or "utf-8", "replace").lstrip("\ufeff").strip()
    if not MIN_TOKEN <= len(token) <= _MAX_TOKEN or not _TOKEN.fullmatch(token):
        raise ConfigError(
            f"{path} must hold one token of {MIN_TOKEN} to {_MAX_TOKEN} letters, digits or -._~+/;"
            " `openssl rand -hex 32` makes one"
        )
    return hashlib.sha256(token.encode()).digest()


def _context(api: Api) -> ssl.SSLContext | None:
    if api.certificate is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION
    try:
        context.load_cert_chain(api.certificate, api.key, password="")  # never ask the terminal
    except OSError as error:
        cause = str(getattr(error, "reason", None) or error).replace("_", " ").lower()
        files = f"{api.certificate} and {api.key}"
        raise ConfigError(f"api: OpenSSL cannot use {files}: {cause}") from None
    return context


def _warnings(api: Api, chain: list[x509.Certificate]) -> list[str]:
    """The dates are no error, since the API's certificate must not keep Diameter from starting."""
    found = []
    for certificate in chain:
        end = certificate.not_valid_after_utc
        if fault := certificates.out_of_date(certificate):
            found.append(f"api.certificate: {api.certificate} {fault}")
        elif end < datetime.now(UTC) + certificates.SOON:
            found.append(f"api.certificate expires on {end:%Y-%m-%d}")
    if api.key and api.key.stat().st_mode & stat.S_IROTH:
        found.append(f"api.key: every user can read {api.key}")
    return found
