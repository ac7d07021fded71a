"""Diameter messages from captured packets.

dpkt is not used here: its reader knows one interface and one section, and its decoders neither
reassemble nor tell that a packet was cut.
"""

from proxy.cli.captures import files
from proxy.cli.captures.layers import Dissector
from proxy.cli.captures.omissions import Omissions


def messages(data: bytes, omissions: Omissions) -> list[bytes]:
    """In the order in which their receivers had them. Raises SampleError."""
    dissector = Dissector(omissions)
    for frame in files.frames(data, omissions):
        dissector.add(frame)
    return [found.data for found in sorted(dissector.finish(), key=lambda found: found.packet)]
