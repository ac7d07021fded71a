"""The instances of a cluster, in one hash. Each writes a heartbeat to its row, and reads the rest.

A row is `slot beat lease sessions stopped policy`, with Redis's own time in milliseconds.
"""

from functools import partial
from typing import Final, NamedTuple

from proxy.daemon.store.base import StoreError
from proxy.daemon.store.redis import lease
from proxy.daemon.store.redis.channel import Channel, Script
from proxy.daemon.store.redis.keys import ClusterKeys

_NOTE_AGE: Final = 30_000  # ms for which the stream keeps an entry

_ROWS: Final = """
local instances, notes, slot_counter = unpack(KEYS)
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local function fields(row)
    local slot, beat, lease, sessions, stopped = row:match('^(%d+) (%d+) (%d+) (%d+) (%d) %w')
    return tonumber(slot), now - (beat or 0) >= tonumber(lease or 0), sessions, stopped == '1'
end
"""
_script: Final = partial(Script, _ROWS)

_HEARTBEAT: Final = _script("""
local me, slot, slots, rest, note_age = unpack(ARGV)
slot, slots = tonumber(slot), tonumber(slots)
-- First, since a Redis out of memory runs a script whose first write frees some.
redis.call('XTRIM', notes, 'MINID', string.format('%.0f', now - note_age))
local rows, used, new = redis.call('HGETALL', instances), {}, 1
for i = 1, #rows, 2 do
    local theirs, silent, sessions, stopped = fields(rows[i + 1])
    if rows[i] == me and theirs then
        slot, new = theirs, 0
    elseif not theirs or (silent and stopped and sessions == '0') then
        redis.call('HDEL', instances, rows[i])
    else
        used[theirs] = true
    end
end
-- In turn, so that a slot that has just become free is the last to be used again.
for _ = 1, slots do
    if slot >= 0 and not used[slot] then break end
    slot = redis.call('INCR', slot_counter) % slots
end
if used[slot] then return {} end
redis.call('HSET', instances, me, string.format('%d %.0f %s', slot, now, rest))
-- One string is far quicker to receive than hundreds.
return {now, new, table.concat(redis.call('HGETALL', instances), '\\n')}
""")

_FORGET: Final = _script("""
local row = redis.call('HGET', instances, ARGV[1])
if not row then return 1 end
local _, silent, _, stopped = fields(row)
if not stopped and (not silent or ARGV[2] == 'stopped') then return 0 end
return redis.call('HDEL', instances, ARGV[1])
""")


class Row(NamedTuple):
    slot: int
    beat: int  # the time of the last heartbeat
    silence: float  # since then, by Redis's clock
    lease: float
    sessions: int
    stopped: bool  # in good order
    policy: str


class Roster:
    def __init__(
        self, channel: Channel, keys: ClusterKeys, me: bytes, duration: float, slots: int
    ) -> None:
        self.slot = -1
        self.is_new = False  # at the last heartbeat, so the others have yet to learn of it
        self.rows: dict[bytes, Row] = {}  # of the others
        self.alive: frozenset[bytes] = frozenset()
        self._channel = channel
        self._keys = keys.instances, keys.notes, keys.slot_counter
        self._me = me
        self._lease = duration
        self._slots = slots
        self._silence: dict[bytes, float] = {}
        self._looked = 0.0

    async def heartbeat(self, sessions: int, policy: str, stopped: bool = False) -> None:
        """Raises Unreachable, or StoreError if the cluster is full."""
        rest = f"{round(self._lease * 1000)} {sessions} {stopped:d} {policy}"
        arguments = self._me, self.slot, self._slots, rest, _NOTE_AGE
        reply, _ = await self._channel.run(_HEARTBEAT, self._keys, *arguments)
        if not reply:
            raise StoreError(
                f"the cluster has {self._slots} instances already;"
                " `dgproxy state forget` removes one that is gone"
            )
        now, self.is_new, lines = reply[0], bool(reply[1]), reply[2].split(b"\n")
        rows = {name: _row(line, now) for name, line in zip(lines[::2], lines[1::2], strict=True)}
        self.slot = rows.pop(self._me).slot
        self._update_liveness(rows)

    async def forget(self, instance: bytes, only_stopped: bool = False) -> bool:
        """False if it serves."""
        which = "stopped" if only_stopped else "dead"
        gone, _ = await self._channel.run(_FORGET, self._keys, instance, which)
        return bool(gone)

    def _update_liveness(self, rows: dict[bytes, Row]) -> None:
        """As with a lease, only silence that was watched counts: Redis may have been away."""
        now = lease.now()
        watched, self._looked = min(now - self._looked, self._lease / 4), now
        # A Redis that has lost its data lacks the living too, until their next heartbeat.
        rows = {name: self.rows[name] for name in self.alive} | rows
        silence = {}
        for name, row in rows.items():
            old = self.rows.get(name)
            if old is None or old.beat != row.beat:
                silence[name] = row.silence if name not in self.alive else 0.0
            else:
                silence[name] = self._silence[name] + watched
        self.rows, self._silence = rows, silence
        self.alive = frozenset(
            name for name, row in rows.items() if not row.stopped and silence[name] < row.lease
        )


def _row(line: bytes, now: int) -> Row:
    *numbers, policy = line.split(b" ")[:6]  # a later release may add more
    slot, beat, duration, sessions, stopped = map(int, numbers)
    digest = policy.decode(errors="replace")
    return Row(slot, beat, (now - beat) / 1000, duration / 1000, sessions, bool(stopped), digest)
