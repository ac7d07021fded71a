"""The Lua that runs in Redis. KEYS is always a `Keys`. Each script is safe to repeat."""

from functools import partial
from typing import Final

from proxy.core.sessions.record import FORMAT
from proxy.daemon.store.redis.channel import Script

_KEYS: Final = f"""
local FORMAT = {FORMAT}
local meta, sessions, entries, new_sessions, new_entries = unpack(KEYS)
-- A Redis out of memory refuses a script at its first write, unless that one is a deletion.
local function even_if_full() redis.call('HDEL', meta, '') end
"""
_script: Final = partial(Script, _KEYS)

LOOK: Final = _script("""
local function size(key)
    local kind = redis.call('TYPE', key).ok
    if kind ~= 'hash' and kind ~= 'none' then return -1 end
    return redis.call('HLEN', key)
end
local fields = size(meta) > 0 and redis.call('HGETALL', meta) or {}
return {size(meta), size(sessions), size(entries), fields}
""")

ACQUIRE: Final = _script("""
local me, epoch, beat, lease = unpack(ARGV)
local held = redis.call('HMGET', meta, 'epoch', 'beat')
if (held[1] or '0') ~= epoch or (held[2] or '0') ~= beat then return 0 end
-- From the clock, so that a later holder has a higher epoch even if Redis lost the last one.
local now = redis.call('TIME')
epoch = math.max(epoch + 1, now[1] * 1000 + math.floor(now[2] / 1000))
even_if_full()
redis.call('HSET', meta, 'holder', me, 'epoch', string.format('%.0f', epoch), 'lease', lease,
    'batch', 0)
redis.call('HSETNX', meta, 'format', FORMAT)
redis.call('HDEL', meta, 'sessions:new', 'entries:new')
redis.call('UNLINK', new_sessions, new_entries)
return 1
""")

FENCED: Final = _script("""
local action, me, epoch, confirmed, number, data = unpack(ARGV)
local holder, held_epoch, batch, old_sessions, old_entries, rewritten_sessions, rewritten_entries =
    unpack(redis.call('HMGET', meta, 'holder', 'epoch', 'batch', 'sessions', 'entries',
        'sessions:new', 'entries:new'))
batch = tonumber(batch) or 0

if holder ~= me and (tonumber(held_epoch) or 0) >= tonumber(epoch) then
    return {'lost', holder or ''}
end
-- A command that timed out can still arrive, after its successor.
if holder == me and batch > tonumber(number) then return {'late'} end

if action == 'restart' then
    even_if_full()
    redis.call('HSET', meta, 'holder', me, 'epoch', epoch, 'lease', data, 'batch', number,
        'sessions:new', 0, 'entries:new', 0)
    redis.call('HSETNX', meta, 'format', FORMAT)
    redis.call('HINCRBY', meta, 'beat', 1)
    redis.call('UNLINK', new_sessions, new_entries)
    return {'done'}
end
if holder ~= me then return {'behind'} end
if action == 'release' then
    even_if_full()
    redis.call('HSET', meta, 'holder', '')
    return {'done'}
end

local suffix, session_count, entry_count = '', old_sessions or 0, old_entries or 0
if rewritten_sessions then
    sessions, entries = new_sessions, new_entries
    suffix, session_count, entry_count = ':new', rewritten_sessions, rewritten_entries
end
if batch < tonumber(confirmed) or redis.pcall('HLEN', sessions) ~= tonumber(session_count)
    or redis.pcall('HLEN', entries) ~= tonumber(entry_count) then
    return {'behind'}
end
-- Sessions must be able to end in a full Redis, but it has no room for a second copy of them all.
local beat = redis.pcall('HINCRBY', meta, 'beat', 1)
local full = type(beat) == 'table'
if full then
    if not beat.err:find('OOM') or (rewritten_sessions and action == 'write') then return beat end
    even_if_full()
    redis.call('HINCRBY', meta, 'beat', 1)
end

if action == 'write' then
    local ended, changed, deleted, set, at = struct.unpack('<I4I4I4I4', data)
    local function apply(command, key, count)
        while count > 0 do
            local some = math.min(count, 1000)  -- Lua's stack is small
            local items = {struct.unpack('<' .. string.rep('I4c0', some), data, at)}
            at, count = items[some + 1], count - some
            redis.call(command, key, unpack(items, 1, some))
        end
    end
    apply('HDEL', sessions, ended)
    apply('HSET', sessions, changed)
    apply('HDEL', entries, deleted)
    apply('HSET', entries, set)
    redis.call('HSET', meta, 'batch', number, 'sessions' .. suffix, redis.call('HLEN', sessions),
        'entries' .. suffix, redis.call('HLEN', entries))
elseif action == 'finish' then
    if rewritten_sessions then
        redis.call('UNLINK', KEYS[2], KEYS[3])
        if session_count ~= '0' then redis.call('RENAME', sessions, KEYS[2]) end
        if entry_count ~= '0' then redis.call('RENAME', entries, KEYS[3]) end
        redis.call('HDEL', meta, 'sessions:new', 'entries:new')
    end
    redis.call('HSET', meta, 'batch', number, 'sessions', session_count, 'entries', entry_count)
end
return {'done', full and 1 or 0}
""")

PAGE: Final = _script("""
local cursor, found = unpack(redis.call('HSCAN', sessions, ARGV[1], 'COUNT', ARGV[2]))
local records = {}
for i = 2, #found, 2 do records[i / 2] = found[i] end
-- One string is far quicker to receive than thousands, and this is quicker than table.concat.
return {cursor, cmsgpack.pack(records)}
""")

_IDS: Final = """
local function ids(data)
    local at = 1
    return function()
        if at > #data then return nil end
        local id
        id, at = struct.unpack('<I4c0', data, at)
        return id
    end
end
"""
_script_with_ids: Final = partial(Script, _KEYS, _IDS)

FETCH: Final = _script_with_ids("""
if tonumber(redis.call('HGET', meta, 'format') or FORMAT) ~= FORMAT then return {} end
local rewriting = redis.call('HEXISTS', meta, 'sessions:new') == 1
local records, cohorts = {}, {}
local function find(id, sessions, entries)
    local record = redis.call('HGET', sessions, id)
    if not record then return false end
    -- The cohort's number follows the array's header and the id, which is bin 8, 16 or 32.
    local width = 2 ^ (record:byte(2) - 0xc4)
    local size, at = struct.unpack('>I' .. width, record, 3)
    local _, number = cmsgpack.unpack_one(record, at + size - 1)
    local cohort = redis.call('HGET', entries, string.format('cohort:%.0f', number))
    if cohort then records[#records + 1], cohorts[#cohorts + 1] = record, cohort end
    return cohort
end
for id in ids(ARGV[1]) do
    if not (rewriting and find(id, new_sessions, new_entries)) then find(id, sessions, entries) end
end
return {cmsgpack.pack(records), cmsgpack.pack(cohorts)}
""")

ERASE: Final = _script_with_ids("""
local epoch, beat, count = unpack(redis.call('HMGET', meta, 'epoch', 'beat', 'sessions'))
if (epoch or '0') ~= ARGV[1] or (beat or '0') ~= ARGV[2] then return -1 end
if not count then return 0 end
even_if_full()
redis.call('HSET', meta, 'holder', '')
local erased = 0
for id in ids(ARGV[3]) do erased = erased + redis.call('HDEL', sessions, id) end
redis.call('HSET', meta, 'sessions', count - erased)
return count - erased
""")
