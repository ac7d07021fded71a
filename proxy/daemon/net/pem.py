"""Reads certificates and keys from PEM files, with a clear cause when it cannot."""

from collections.abc import Callable
from pathlib import Path
from typing import Final, TypeVar

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes

from proxy.config.document import read_file
from proxy.config.errors import ConfigError
from proxy.config.schema import Tls

T = TypeVar("T")

UNREADABLE: Final = (
    ValueError,
    UnsupportedAlgorithm,
    x509.InvalidVersion,
    x509.DuplicateExtension,
    x509.UnsupportedGeneralNameType,
)


def read(tls: Tls) -> tuple[list[x509.Certificate], list[x509.Certificate]]:
    """The chain, own certificate first, and the CAs.

    Raises ConfigError with the problems of all three files.
    """
    problems: list[str] = []

    def attempt(name: str, reader: Callable[[Path], T]) -> T | None:
        try:
            return reader(getattr(tls, name))
        except ConfigError as error:
            problems.extend(f"tls.{name}: {problem}" for problem in error.problems)
            return None

    chain = attempt("certificate", certificates)
    key = attempt("key", private_key)
    authorities = attempt("ca", certificates)
    if chain and key and not belongs(key, chain[0]):
        problems.append(f"tls.key: {tls.key} is not the key of {tls.certificate}")
    if problems or not (chain and key and authorities):
        raise ConfigError(*problems)
    return chain, authorities


def certificates(path: Path) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(_contents(path))
    except UNREADABLE:
        raise ConfigError(f"{path} holds no certificate in PEM form") from None


def private_key(path: Path) -> PrivateKeyTypes:
    try:
        return serialization.load_pem_private_key(_contents(path), None)
    except TypeError:
        raise ConfigError(f"{path} is encrypted; give a key with no passphrase") from None
    except UNREADABLE:
        raise ConfigError(f"{path} holds no private key in PEM form") from None


def belongs(key: PrivateKeyTypes, certificate: x509.Certificate) -> bool:
    try:
        return key.public_key() == certificate.public_key()
    except UNREADABLE:
        return False


def _contents(path: Path) -> bytes:
    try:
        return read_file(path)
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from None
