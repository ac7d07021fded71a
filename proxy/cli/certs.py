"""`dgproxy certs`: a CA and peer certificates for a lab."""

import os
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

import click

from proxy.cli.common import fail
from proxy.config.errors import shown
from proxy.daemon.net import certificates
from proxy.daemon.net.certificates import Issued

_HOST_NAME = re.compile(r"[a-z0-9_-]+(\.[a-z0-9_-]+)*")


@click.command(context_settings={"show_default": True})
@click.argument("identities", metavar="IDENTITY...", nargs=-1, required=True)
@click.option(
    "--dir", "folder", type=click.Path(path_type=Path), default="certs", help="Where the files go."
)
@click.option(
    "--days", type=click.IntRange(1, 3650), default=365, help="How long the certificates last."
)
@click.option("--force", is_flag=True, help="Replace these peers' files. The CA is never replaced.")
def certs(identities: tuple[str, ...], folder: Path, days: int, force: bool) -> None:
    """Make TLS certificates for a lab, one for each IDENTITY.

    It writes IDENTITY.pem and IDENTITY.key, signed by the folder's ca.pem and ca.key, which it
    makes if they are not there.

    \b
    Example:
      dgproxy certs proxy.example.net pcrf1.example.net
    """
    names = list(dict.fromkeys(identity.lower() for identity in identities))
    for name in names:
        if name == "ca" or len(name) > 250 or not _HOST_NAME.fullmatch(name):
            raise click.UsageError(f"{shown(name)} cannot be a peer's host name")
    taken = [path for name in names for path in _files(folder, name) if os.path.lexists(path)]
    if taken and not force:
        fail(f"{path} already exists; --force replaces it" for path in taken)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        ca = _authority(folder)
        end = min(datetime.now(UTC) + timedelta(days=days), ca.certificate.not_valid_after_utc)
        for name in names:
            certificate, key = _files(folder, name)
            certificates.issue(ca, name, not_after=end).save(certificate, key, replace=force)
            click.echo(f"wrote {certificate} and {key}, valid until {end:%Y-%m-%d}")
    except OSError as error:
        fail([f"cannot write {error.filename or folder}: {error.strerror}"])


def _files(folder: Path, name: str) -> tuple[Path, Path]:
    return folder / f"{name}.pem", folder / f"{name}.key"


def _authority(folder: Path) -> Issued:
    certificate, key = _files(folder, "ca")
    if os.path.lexists(certificate) or os.path.lexists(key):
        ca = Issued.load(certificate, key)
        if fault := certificates.out_of_date(ca.certificate):
            fail([f"{certificate} {fault}; start again in another folder"])
        click.echo(f"using the CA in {certificate}")
        return ca
    ca = certificates.authority()
    ca.save(certificate, key)
    click.echo(f"wrote {certificate} and {key}, a new CA")
    return ca
