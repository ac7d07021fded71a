"""Unpacks gzip, and names the compressions that it does not know."""

import gzip
import io
import zlib
from typing import Final

from proxy.cli.captures.omissions import Omissions, SampleError

_OTHERS: Final = {
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x04\x22\x4d\x18": "lz4",
    b"\xfd7zXZ": "xz",
    b"BZh": "bzip2",
    b"PK\3\4": "zip",
    b"7z\xbc\xaf": "7-Zip",
}
_STEP: Final = 4096  # damage costs what was being unpacked when it showed


def unpacked(data: bytes, limit: int, omissions: Omissions) -> bytes:
    """It stops soon after `limit` bytes. Raises SampleError."""
    for magic, name in _OTHERS.items():
        if data.startswith(magic):
            raise SampleError(f"the file is compressed with {name}; unpack it first")
    if not data.startswith(b"\x1f\x8b"):
        return data
    plain = io.BytesIO()
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
            while plain.tell() <= limit and (part := file.read1(_STEP)):
                plain.write(part)
    except (EOFError, gzip.BadGzipFile, zlib.error):
        if not plain.tell():
            raise SampleError("the gzip file is cut short or damaged") from None
        cause = f"of the gzip file, which is cut short or damaged after {plain.tell():,} bytes"
        omissions.add(1, "part", cause)
    return plain.getvalue()
