-- Carries out one round of requests for one partition of one cache. docs/shared-tier.md specifies what it stores.
--
-- KEYS: the partition's state, and then the entry of each request that has one.
-- ARGV: five settings, and then each request's name and arguments.

local state_key = KEYS[1]
local new_epoch, lease_ms, max_tags = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3])
local max_value_bytes, reply_bytes = tonumber(ARGV[4]), tonumber(ARGV[5])
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
-- Every node purges for a sender that knows no tier. Within this time, only the first has news for the others.
local ECHO_MS = 1000
local damaged = 0

local function try(...)
  local reply = redis.pcall(...)
  if type(reply) == 'table' and reply.err then return nil, reply.err end
  return reply
end

-- A promoted replica, or a server that has read a file, may lack some purges. Either has a new id.
local server = string.match(try('INFO', 'replication') or '', 'master_replid:(%x+)') or ''

local state, epochs = nil, 0
local function begin_epoch()
  epochs = epochs + 1
  state = { epoch = new_epoch .. '.' .. epochs, born = now, count = 0, floor = 0, gap = 0 }
  redis.call('UNLINK', state_key)
  redis.call('HSET', state_key, 'epoch', state.epoch, 'server', server, 'born', now, 'count', 0, 'floor', 0)
end

-- A script is refused memory only at its first write, and only if that could use more.
local _, refusal = try('HSETNX', state_key, 'epoch', '')
local is_full = refusal ~= nil and string.find(refusal, 'OOM', 1, true) ~= nil
if refusal and not is_full and not string.find(refusal, 'WRONGTYPE', 1, true) then
  return redis.error_reply(refusal)
end

local saved = try('HMGET', state_key, 'epoch', 'server', 'born', 'count', 'floor', 'gap') or {}
state = { epoch = saved[1], born = tonumber(saved[3]), count = tonumber(saved[4]), floor = tonumber(saved[5]),
          gap = tonumber(saved[6] or 0) }
if not (state.epoch and saved[2] == server and state.born and state.count and state.floor and state.gap) then
  begin_epoch()
elseif is_full then
  redis.call('HDEL', state_key, '')
end

-- The state outlives every entry. If it goes all the same, so does its epoch, and every entry is a miss.
local state_ms = 2 * lease_ms
local function keep_for(key, ms)
  if redis.call('PTTL', key) < ms then redis.call('PEXPIRE', key, ms) end
  state_ms = math.max(state_ms, ms)
end

local function last_purge_of(tag)
  local count, at = string.match(redis.call('HGET', state_key, 't' .. tag) or '', '^(%d+) (%d+)$')
  return tonumber(count) or 0, tonumber(at) or 0
end

-- A stamp says who began a load and when. It is a lease while the load runs, and then the head of its value.
local function read_stamp(text)
  if not text then return nil end
  local token, epoch, count, began, stored, expires, tags = string.match(text, '^(%x+) (%S+) (%d+) (%d+) (%d+) (%d+) (.*)$')
  if not token or #token ~= 32 or #began > 15 or #stored > 15 then
    damaged = damaged + 1
  elseif epoch == state.epoch then
    return { token = token, count = tonumber(count), began = tonumber(began), stored = tonumber(stored),
             expires = tonumber(expires), tags = tags }
  end
end

local function write_stamp(key, field, it)
  redis.call('HSET', key, field,
    string.format('%s %s %.0f %.0f %.0f %.0f %s', it.token, state.epoch, it.count, it.began, it.stored, it.expires, it.tags))
end

local function has_valid_tags(stamp)
  if stamp.tags == '' or stamp.count == state.count then return true end
  if stamp.tags == '*' or stamp.count < state.floor then return false end
  for tag in string.gmatch(stamp.tags, '%x+') do
    if last_purge_of(tag) > stamp.count then return false end
  end
  return true
end

-- Returns the entry's lease, and the heads of its valid values by their slots.
local function read_entry(key)
  local fields = try('HMGET', key, 'lease', 'head1', 'head2')
  if not fields then
    damaged = damaged + 1
    redis.call('UNLINK', key)
    return nil, {}
  end
  local heads = {}
  for slot = 1, 2 do
    local head = read_stamp(fields[slot + 1])
    if head and head.expires > now and has_valid_tags(head) then heads[slot] = head end
  end
  return read_stamp(fields[1]), heads
end

local requests = {}

function requests.clear()
  local is_news = now - state.born > ECHO_MS
  begin_epoch()
  return { is_news and 'news' or 'done' }
end

function requests.tag(tag)
  local _, last_at = last_purge_of(tag)
  state.count = state.count + 1
  redis.call('HSET', state_key, 'count', state.count, 'n' .. state.count, tag,
    't' .. tag, string.format('%.0f %.0f', state.count, now))
  if state.count - state.floor > max_tags then
    state.floor = state.floor + 1
    local oldest = redis.call('HGET', state_key, 'n' .. state.floor) or ''
    if last_purge_of(oldest) == state.floor then redis.call('HDEL', state_key, 't' .. oldest) end
    redis.call('HDEL', state_key, 'n' .. state.floor)
    redis.call('HSET', state_key, 'floor', state.floor)
  end
  return { now - last_at > ECHO_MS and 'news' or 'done' }
end

function requests.gap()
  state.gap = math.max(state.gap, now)
  redis.call('HSET', state_key, 'gap', state.gap)
  return { 'done' }
end

function requests.delete(key)
  local _, heads = read_entry(key)
  redis.call('UNLINK', key)
  return { next(heads) and 'news' or 'done' }
end

function requests.get(key, token, rejected)
  if reply_bytes <= 0 then return { 'later' } end
  local lease, heads = read_entry(key)
  local found = { 'found' }
  for slot, head in pairs(heads) do
    if not string.find(rejected, head.token, 1, true) then
      local size = redis.call('HSTRLEN', key, 'data' .. slot)
      local data = size <= max_value_bytes and redis.call('HGET', key, 'data' .. slot) or ''
      reply_bytes = reply_bytes - #data
      local predates_gap = head.began <= state.gap and 1 or 0
      found[#found + 1] = { head.token, math.max(now - head.began, 0), math.max(now - head.stored, 0), predates_gap, size, data }
      -- A value that is in use stays clear of the log's floor.
      if head.tags ~= '' and state.count - head.count > max_tags / 2 then
        head.count = state.count
        write_stamp(key, 'head' .. slot, head)
      end
    end
  end
  if #found > 1 then return found end
  if lease and lease.expires > now and lease.token ~= token then return { 'busy', lease.token } end
  if is_full then return { 'full' } end
  write_stamp(key, 'lease', { token = token, count = state.count, began = now, stored = 0, expires = now + lease_ms, tags = '' })
  keep_for(key, lease_ms)
  return { 'leased' }
end

function requests.renew(key, token)
  local lease = read_entry(key)
  if lease and lease.token == token then
    lease.expires = now + lease_ms
    write_stamp(key, 'lease', lease)
    keep_for(key, lease_ms)
  end
  return { 'done' }
end

function requests.release(key, token)
  local lease = read_entry(key)
  if lease and lease.token == token then redis.call('HDEL', key, 'lease') end
  return { 'done' }
end

-- Ends a load that holds the lease, and removes the values that it replaces. `kept` names one that another version of the
-- service can read. Returns the lease, a free slot, and when the kept value expires.
local function end_load(key, token, kept)
  local lease, heads = read_entry(key)
  if not (lease and lease.token == token) then return nil end
  local free, kept_until = 1, 0
  for slot = 1, 2 do
    if heads[slot] and heads[slot].token == kept then
      free, kept_until = 3 - slot, heads[slot].expires
    else
      redis.call('HDEL', key, 'lease', 'head' .. slot, 'data' .. slot)
    end
  end
  return lease, free, kept_until
end

function requests.discard(key, token, kept)
  end_load(key, token, kept)
  return { 'done' }
end

function requests.store(key, token, kept, age_ms, life_ms, tags, data)
  local head, slot, kept_until = end_load(key, token, kept)
  if not head then return { 'refused' } end
  head.stored, head.tags = now - age_ms, tags
  head.expires = head.stored + life_ms
  if is_full then return { 'full' } end
  if head.expires <= now or not has_valid_tags(head) then return { 'refused' } end
  write_stamp(key, 'head' .. slot, head)
  redis.call('HSET', key, 'data' .. slot, data)
  local ms = math.max(head.expires, kept_until) - now
  redis.call('PEXPIRE', key, ms)
  state_ms = math.max(state_ms, ms)
  return { 'stored' }
end

local ARGUMENTS = { clear = 0, gap = 0, tag = 1, delete = 0, get = 2, renew = 1, release = 1, discard = 2, store = 6 }
local replies, next_key, place = {}, 2, 6
while ARGV[place] do
  local name = ARGV[place]
  local first, last = place + 1, place + ARGUMENTS[name]
  if name == 'clear' or name == 'gap' or name == 'tag' then
    replies[#replies + 1] = requests[name](unpack(ARGV, first, last))
  else
    replies[#replies + 1] = requests[name](KEYS[next_key], unpack(ARGV, first, last))
    next_key = next_key + 1
  end
  place = last + 1
end
keep_for(state_key, state_ms)
return { server, damaged, replies }
