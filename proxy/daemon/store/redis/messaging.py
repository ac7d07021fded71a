"""How instances reach each other: one stream that all of them read, and an inbox for each.

Either may lose what it carries. Readers have a channel of their own, since they block it.
"""

import os
from typing import Final

from proxy.daemon.store.redis.channel import Channel, Script
from proxy.daemon.store.redis.keys import ClusterKeys

_MAX_ENTRIES: Final = 100_000  # the roster also trims by age
_ENTRIES_READ: Final = 64
_MAX_MESSAGES: Final = 1024
_MESSAGE_AGE: Final = 30  # seconds

# A Redis out of memory runs a script whose first write is a deletion. Sessions must be able to end
# there, by group commands too, and both kinds of message soon expire.
_EVEN_IF_FULL: Final = "redis.call('UNLINK', KEYS[2])\n"

_ADD: Final = Script(
    _EVEN_IF_FULL, f"redis.call('XADD', KEYS[1], 'MAXLEN', '~', {_MAX_ENTRIES}, '*', unpack(ARGV))"
)
_DELIVER: Final = Script(
    _EVEN_IF_FULL,
    f"""
redis.call('RPUSH', KEYS[1], ARGV[1])
redis.call('LTRIM', KEYS[1], -{_MAX_MESSAGES}, -1)
redis.call('EXPIRE', KEYS[1], {_MESSAGE_AGE})
""",
)


class Stream:
    """Each instance's entries arrive in their order, and none twice. Calls raise Unreachable."""

    def __init__(self, writer: Channel, reader: Channel, keys: ClusterKeys, me: bytes) -> None:
        self._writer = writer
        self._reader = reader
        self._key = keys.notes
        self._me = me
        self._incarnation = os.urandom(8)  # tells readers that the numbers have begun again
        self._number = 0
        self._position: tuple[int, ...] = ()
        self._connections = 0
        self._last: dict[bytes, tuple[bytes, int]] = {}  # by sender: incarnation, number

    async def add(self, data: bytes) -> None:
        self._number += 1
        origin = b"from", self._me, b"term", self._incarnation, b"number", self._number
        await self._writer.run(_ADD, _with_spare(self._key), *origin, b"notes", data)

    async def seek(self) -> None:
        """Go to the end at first, and back to the end if Redis has lost what was read."""
        last = await self._reader.call(b"XREVRANGE", self._key, b"+", b"-", b"COUNT", 1)
        end = _position(last[0][0]) if last else (0, 0)
        self._position = min(self._position or end, end)
        self._connections = self._reader.connections

    async def read(self) -> list[bytes]:
        """The other instances' next entries, or none after a while."""
        if self._connections != self._reader.connections:
            await self.seek()
        how = b"COUNT", _ENTRIES_READ, b"BLOCK", int(self._reader.timeout * 250)
        after = b"%d-%d" % self._position
        reply = await self._reader.call(b"XREAD", *how, b"STREAMS", self._key, after)
        found = []
        for position, flat in reply[self._key] if reply else ():
            self._position = _position(position)
            fields = dict(zip(flat[::2], flat[1::2], strict=True))
            if self._is_new(fields):
                found.append(fields.get(b"notes", b""))
        return found

    def _is_new(self, fields: dict[bytes, bytes]) -> bool:
        """An entry whose reply was lost is added again, and one that timed out may come late."""
        sender, incarnation, number = (fields.get(k, b"") for k in (b"from", b"term", b"number"))
        if sender == self._me or not number.isdigit():
            return False
        last_incarnation, last_number = self._last.get(sender, (b"", 0))
        if incarnation == last_incarnation and int(number) <= last_number:
            return False
        self._last[sender] = incarnation, int(number)
        return True


class Inbox:
    """A message may come twice. Calls raise Unreachable."""

    def __init__(self, writer: Channel, reader: Channel, keys: ClusterKeys, me: bytes) -> None:
        self._writer = writer
        self._reader = reader
        self._prefix = keys.inboxes
        self._me = me

    async def send(self, instance: bytes, message: bytes) -> None:
        await self._writer.run(_DELIVER, _with_spare(self._prefix + instance), message)

    async def receive(self) -> bytes | None:
        wait = f"{self._reader.timeout / 4:.3f}"
        reply = await self._reader.call(b"BLPOP", self._prefix + self._me, wait)
        return reply[1] if reply else None


def _with_spare(key: bytes) -> tuple[bytes, bytes]:
    """The second does not exist, and is in the same slot."""
    return key, key + b" "


def _position(entry_id: bytes) -> tuple[int, ...]:
    return tuple(map(int, entry_id.split(b"-")))
