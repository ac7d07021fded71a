"""The Lua that runs in Redis. KEYS is always a `Keys`. Each script is safe to repeat."""

from functools import partial
from typing import Final

from proxy.core.sessions.record import FORMAT
from proxy.daemon.store.redis.channel import Script

_KEYS: Final = f"""
local FORMAT = {FORMAT}
local meta, sessions, entries, new_sessions, new_entries, log = unpack(KEYS)
-- A Redis out of memory refuses a script at its first write, unless that one is a deletion.
local function even_if_full() redis.call('HDEL', meta, '') end
local NO_CHANGE = string.rep('\\0', 16)
-- It differs after each change of the state.
local function stamp()
    local epoch, batch, count = unpack(redis.call('HMGET', meta, 'epoch', 'batch', 'sessions'))
    return (epoch or 0) .. ' ' .. (batch or 0) .. ' ' .. (count or 0)
end
local function stamp_if_followed() return redis.call('EXISTS', log) == 1 and stamp() end
local function pass_on(before, data)
    if not before then return end
    return redis.call('XADD', log, '*', 'before', before, 'after', stamp(), 'batch', data)
end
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
epoch = string.format('%.0f', epoch)
even_if_full()
local before = stamp_if_followed()
redis.call('HSET', meta, 'holder', me, 'epoch', epoch, 'logs', epoch, 'lease', lease, 'batch', 0)
pass_on(before, NO_CHANGE)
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
    redis.call('HSET', meta, 'holder', me, 'epoch', epoch, 'logs', epoch, 'lease', data,
        'batch', number, 'sessions:new', 0, 'entries:new', 0)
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
    redis.call('UNLINK', log)
end

if action == 'write' then
    local before = not rewritten_sessions and stamp_if_followed()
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
    pass_on(before, data)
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

_PAGES: Final = """
local function page(key, cursor, count, with_fields)
    local next, found = unpack(redis.call('HSCAN', key, cursor, 'COUNT', count))
    local items = with_fields and found or {}
    for i = 2, with_fields and 0 or #found, 2 do items[i / 2] = found[i] end
    -- One string is far quicker to receive than thousands, and this is quicker than table.concat.
    return next, cmsgpack.pack(items)
end
"""
_script_with_pages: Final = partial(Script, _KEYS, _PAGES)

PAGE: Final = _script_with_pages("return {page(sessions, ARGV[1], ARGV[2])}")

FOLLOW: Final = _script_with_pages("""
local position, known, reading, cursor, count = unpack(ARGV)
local SECONDS, BATCHES = 5, 256
local epoch, logs, rewriting, format =
    unpack(redis.call('HMGET', meta, 'epoch', 'logs', 'sessions:new', 'format'))
-- Version 1.0 sets no `logs`, and passes nothing on.
if not epoch or logs ~= epoch or rewriting or tonumber(format) ~= FORMAT then return {} end
if position == '' then
    known = stamp()
    position = pass_on(known, NO_CHANGE)
elseif redis.call('EXISTS', log) == 0 then
    pass_on(stamp(), NO_CHANGE)
end
local found, batches = redis.call('XRANGE', log, '(' .. position, '+', 'COUNT', BATCHES), {}
redis.call('XTRIM', log, 'MINID', string.format('%.0f', (redis.call('TIME')[1] - SECONDS) * 1000))
redis.call('EXPIRE', log, SECONDS)
for i, entry in ipairs(found) do
    if entry[2][2] ~= known then return {'', '', ''} end
    position, known, batches[i] = entry[1], entry[2][4], entry[2][6]
end
batches = cmsgpack.pack(batches)
if #found == BATCHES then return {position, known, batches} end
if known ~= stamp() then return {'', '', ''} end
if reading == '' then return {position, known, batches, '0'} end
local key = reading == 'entries' and entries or sessions
return {position, known, batches, page(key, cursor, count, key == entries)}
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
local before, listed, erased = stamp_if_followed(), 0, 0
for id in ids(ARGV[3]) do listed, erased = listed + 1, erased + redis.call('HDEL', sessions, id) end
redis.call('HSET', meta, 'sessions', count - erased)
pass_on(before, struct.pack('<I4I4I4I4', listed, 0, 0, 0) .. ARGV[3])
return count - erased
""")
