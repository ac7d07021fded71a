"""The input of the core's target: steps, each of an action, a peer and a message."""

from typing import NamedTuple

SEND, ANSWER, ANSWER_ALL, WAIT, CUT, RESTART, CRASH, RAW = ACTIONS = range(8)
CLIENT, AGENT, SERVER, MATE = PEERS = range(4)
MAX_STEPS = 24


class Step(NamedTuple):
    action: int
    peer: int
    data: bytes = b""


def encode(steps):
    return b"".join(
        bytes([action << 2 | peer]) + len(data[:0xFFFF]).to_bytes(2) + data[:0xFFFF]
        for action, peer, data in steps
    )


def decode(script):
    """Any bytes are a script."""
    steps, at = [], 0
    while at + 3 <= len(script) and len(steps) < MAX_STEPS:
        end = at + 3 + int.from_bytes(script[at + 1 : at + 3])
        steps.append(Step(script[at] >> 2 & 7, script[at] & 3, script[at + 3 : end]))
        at = end
    return steps


def framed(data):
    """The same bytes, with a header that gives their length."""
    data = data.ljust(20, b"\0")
    return b"\1" + len(data).to_bytes(3) + data[4:]
