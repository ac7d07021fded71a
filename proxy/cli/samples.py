"""Diameter messages from a file of hex, of raw bytes, or of captured packets."""

import re
from typing import Final

from proxy.cli import captures
from proxy.cli.captures import compression, files, streams
from proxy.cli.captures.omissions import Omissions, SampleError
from proxy.config.document import decode
from proxy.wire.framing import MAX_MESSAGE_SIZE, Framer

MAX_SIZE: Final = 256 << 20


def messages(data: bytes, omissions: Omissions | None = None) -> list[bytes]:
    """In the order of the file. Raises SampleError."""
    omissions = omissions or Omissions()
    if len(data) <= MAX_SIZE:
        data = compression.unpacked(data, MAX_SIZE, omissions)
    if len(data) > MAX_SIZE:
        raise SampleError(f"the file holds more than {MAX_SIZE >> 20} MiB; cut a part out of it")
    if files.is_capture(data):
        return captures.messages(data, omissions)
    stream = data if data[:1] == b"\1" else _unhex(data)
    found = Framer(MAX_MESSAGE_SIZE).feed(stream)
    if rest := stream[sum(map(len, found)) :]:
        cause = "does not begin with a Diameter header"
        if streams.begins_a_message(rest):
            cause = f"is cut short: it has {len(rest)} of {streams.length(rest)} bytes"
        raise SampleError(f"message {len(found) + 1} {cause}")
    return found


def _unhex(data: bytes) -> bytes:
    try:
        text = decode(data)
    except UnicodeDecodeError:
        raise SampleError("the file is neither hex nor a pcap or pcapng capture") from None
    digits = []
    for number, line in enumerate(text.split("\n"), 1):
        digits.append(re.sub(r"0[xX]|[\s:,\ufeff]", "", line.partition("#")[0]))
        if not re.fullmatch("[0-9a-fA-F]*", digits[-1]):
            raise SampleError(f"line {number} is not plain hex, and the file is not a capture")
    try:
        return bytes.fromhex("".join(digits))
    except ValueError:
        raise SampleError("the file has an odd number of hex digits") from None
