-- Runs one gateway's batch of operations, atomically.
--
-- ARGV[1] is a msgpack array: the prefix of every key, the gateway's id, its turn (which counts
-- its joins), the length of a lease in ms, and the operations, each a name and its arguments.
-- The reply has a result for each operation, or is nil if the gateway must join again.
--
--   gateways        sorted set  gateway -> when its lease ends, in ms
--   turns           hash        gateway -> its turn; fences off a batch from an old connection
--   locks           hash        topic -> {gateway, session, key, details, service, claimed at,
--                               the SHA-1 of its catalog, if it has one}
--   service:NAME    set         topics of the instances that take new tunnels
--   counts          hash        workspace -> slots in use
--   held:GATEWAY    set         topics that it has locked
--   catalogs:GATEWAY hash       topic -> catalog; expires, as the first release does not remove it
--   pins:GATEWAY    hash        pin -> {target, workspace if it takes a slot}
--   counts:GATEWAY  hash        its share of `counts`
--   lost:GATEWAY    list        topic, session, ... of the locks taken from it since its last beat
--
-- Sticky bindings belong to no gateway. Each is named OWNER NUL NAME.
--
--   bindings        hash        binding -> instance
--   binding-order   sorted set  the bindings, in the order of their names
--   binding-owners  set         whoever has any
--   used:OWNER      sorted set  binding -> when it was last used, in µs

local prefix, me, turn, lease_ms, batch = unpack(cmsgpack.unpack(ARGV[1]))
local time = redis.call('TIME')
local now_us = time[1] * 1000000 + time[2]
local now = math.floor(now_us / 1000)

local function call(command, key, ...)
  return redis.call(command, prefix .. key, ...)
end

local function read_lock(topic)
  local packed = call('HGET', 'locks', topic)
  if not packed then return nil end
  local gateway, session, key, details, service, claimed_at, catalog_id =
    unpack(cmsgpack.unpack(packed))
  return {
    gateway = gateway, session = session, key = key, service = service, claimed_at = claimed_at,
    details = details, holder = {gateway, session, key, details, catalog_id or ''},
  }
end

local function unlock(topic, lock)
  call('HDEL', 'locks', topic)
  call('SREM', 'held:' .. lock.gateway, topic)
  call('HDEL', 'catalogs:' .. lock.gateway, topic)
  call('SREM', 'service:' .. lock.service, topic)
end

-- They outlast the lease, so that they never go before the gateway does.
local function keep_catalogs()
  call('PEXPIRE', 'catalogs:' .. me, 2 * lease_ms)
end

local function write_lock(topic, session, key, details, service, claimed_at, catalog)
  local fields = {me, session, key, details, service, claimed_at}
  if catalog == '' then
    call('HDEL', 'catalogs:' .. me, topic)
  else
    fields[7] = redis.sha1hex(catalog)
    call('HSET', 'catalogs:' .. me, topic, catalog)
    keep_catalogs()
  end
  call('HSET', 'locks', topic, cmsgpack.pack(fields))
end

local function take_lock(topic, previous, session, key, details, service, claimed_at, catalog)
  if previous then
    unlock(topic, previous)
    if previous.gateway ~= me then
      call('RPUSH', 'lost:' .. previous.gateway, topic, previous.session)
    end
  end
  write_lock(topic, session, key, details, service, claimed_at, catalog)
  call('SADD', 'held:' .. me, topic)
  if service ~= '' then call('SADD', 'service:' .. service, topic) end
end

local function add(key, workspace, amount)
  if call('HINCRBY', key, workspace, amount) <= 0 then call('HDEL', key, workspace) end
end

local function add_pin(id, target, workspace)
  if call('HSETNX', 'pins:' .. me, id, cmsgpack.pack({target, workspace})) == 1 and workspace then
    add('counts', workspace, 1)
    add('counts:' .. me, workspace, 1)
  end
end

local function remove_gateway(gateway)
  for _, topic in ipairs(call('SMEMBERS', 'held:' .. gateway)) do
    local lock = read_lock(topic)
    if lock and lock.gateway == gateway then unlock(topic, lock) end
  end
  local share = call('HGETALL', 'counts:' .. gateway)
  for i = 1, #share, 2 do add('counts', share[i], -share[i + 1]) end
  for _, kind in ipairs({'held:', 'pins:', 'counts:', 'lost:', 'catalogs:'}) do
    call('UNLINK', kind .. gateway)
  end
  call('HDEL', 'turns', gateway)
  call('ZREM', 'gateways', gateway)
end

local operations = {}

-- Replaces all that is recorded for this gateway. Where two gateways have one identity, the later
-- claim stands. Returns 1 if the gateway was still known.
function operations.join(locks, pins)
  local known = call('HEXISTS', 'turns', me)
  remove_gateway(me)
  call('HSET', 'turns', me, turn)
  call('ZADD', 'gateways', now + lease_ms, me)
  for _, lock in ipairs(locks) do
    local topic, session, claimed_at = lock[1], lock[2], lock[6]
    local rival = read_lock(topic)
    if rival and rival.claimed_at >= claimed_at then
      call('RPUSH', 'lost:' .. me, topic, session)
    else
      take_lock(topic, rival, unpack(lock, 2))
    end
  end
  for _, pin in ipairs(pins) do add_pin(pin[1], pin[2], pin[3]) end
  return known
end

function operations.beat()
  call('ZADD', 'gateways', now + lease_ms, me)
  keep_catalogs()
  local lost = call('LRANGE', 'lost:' .. me, 0, -1)
  call('DEL', 'lost:' .. me)
  return {call('ZRANGE', 'gateways', 0, -1), lost}
end

function operations.leave()
  remove_gateway(me)
end

-- Returns the time of the claim, or 0 if it is refused, and the previous holder.
function operations.claim(topic, session, key, details, service, replaces, catalog)
  local previous = read_lock(topic)
  if previous and (previous.key ~= key or previous.session ~= replaces) then
    return {0, previous.holder}
  end
  take_lock(topic, previous, session, key, details, service, now_us, catalog)
  return {now_us, previous and previous.holder or false}
end

function operations.release(topic, session)
  local lock = read_lock(topic)
  if lock and lock.session == session then unlock(topic, lock) end
  -- A gateway of the first release may have taken the lock, and left the catalog.
  if not lock or lock.gateway ~= me then call('HDEL', 'catalogs:' .. me, topic) end
end

function operations.set_catalog(topic, session, catalog)
  local lock = read_lock(topic)
  if lock and lock.session == session then
    write_lock(topic, session, lock.key, lock.details, lock.service, lock.claimed_at, catalog)
  end
end

function operations.catalogs(topics)
  local found = {}
  for i, topic in ipairs(topics) do
    local lock = read_lock(topic)
    local id = lock and lock.holder[5] or ''
    local catalog = id ~= '' and call('HGET', 'catalogs:' .. lock.gateway, topic)
    found[i] = catalog and {id, catalog} or {'', ''}
  end
  return found
end

function operations.scan_instances(cursor)
  local page, topics = call('HSCAN', 'locks', cursor, 'MATCH', 'sv::*', 'COUNT', 1000), {}
  for i = 1, #page[2], 2 do topics[#topics + 1] = page[2][i] end
  return {page[1], topics}
end

function operations.withdraw(topic, session)
  local lock = read_lock(topic)
  if lock and lock.session == session then call('SREM', 'service:' .. lock.service, topic) end
end

function operations.locate(topic)
  local lock = read_lock(topic)
  return lock and lock.holder
end

function operations.instances(service, least_ms)
  local fresh, found = {}, {}
  for _, gateway in ipairs(call('ZRANGEBYSCORE', 'gateways', now + least_ms, '+inf')) do
    fresh[gateway] = true
  end
  for _, topic in ipairs(call('SMEMBERS', 'service:' .. service)) do
    local lock = read_lock(topic)
    if lock and fresh[lock.gateway] then found[#found + 1] = {topic, lock.holder} end
  end
  return found
end

function operations.count(workspace)
  return tonumber(call('HGET', 'counts', workspace) or 0)
end

function operations.pin(id, target, limit, workspace)
  local lock = read_lock(target)
  if not lock then return 'OFFLINE' end
  if workspace and operations.count(workspace) >= limit then return 'OVER_QUOTA' end
  add_pin(id, target, workspace)
  return lock.holder
end

function operations.unpin(id)
  local packed = call('HGET', 'pins:' .. me, id)
  if not packed then return end
  call('HDEL', 'pins:' .. me, id)
  local workspace = cmsgpack.unpack(packed)[2]
  if workspace then
    add('counts', workspace, -1)
    add('counts:' .. me, workspace, -1)
  end
end

function operations.find_binding(owner, name)
  local binding = owner .. '\0' .. name
  call('ZADD', 'used:' .. owner, 'XX', now_us, binding)
  return call('HGET', 'bindings', binding) or ''
end

function operations.bind(owner, name, instance, replaces, limit)
  local binding = owner .. '\0' .. name
  local standing = call('HGET', 'bindings', binding)
  if standing and standing ~= replaces then return standing end
  if not standing and call('ZCARD', 'used:' .. owner) >= limit then
    local oldest = call('ZPOPMIN', 'used:' .. owner)[1]
    call('HDEL', 'bindings', oldest)
    call('ZREM', 'binding-order', oldest)
  end
  call('HSET', 'bindings', binding, instance)
  call('ZADD', 'binding-order', 0, binding)
  call('ZADD', 'used:' .. owner, 'NX', now_us, binding)
  call('SADD', 'binding-owners', owner)
  return instance
end

function operations.page_bindings(owner, name, limit)
  local after, found = '(' .. owner .. '\0' .. name, {}
  for i, binding in ipairs(call('ZRANGEBYLEX', 'binding-order', after, '+', 'LIMIT', 0, limit)) do
    found[i] = {binding, call('HGET', 'bindings', binding)}
  end
  return found
end

function operations.count_bindings()
  return call('HLEN', 'bindings')
end

function operations.clear_bindings()
  local count = operations.count_bindings()
  for _, owner in ipairs(call('SMEMBERS', 'binding-owners')) do call('UNLINK', 'used:' .. owner) end
  for _, key in ipairs({'bindings', 'binding-order', 'binding-owners'}) do call('UNLINK', key) end
  return count
end

-- The dead go first, so that all which an operation reads belongs to the living.
for _, gateway in ipairs(call('ZRANGEBYSCORE', 'gateways', '-inf', now)) do
  remove_gateway(gateway)
end

local recorded_turn = tonumber(call('HGET', 'turns', me) or 0)
if recorded_turn > turn or (recorded_turn < turn and batch[1][1] ~= 'join') then return nil end

local results = {}
for i, operation in ipairs(batch) do
  results[i] = operations[operation[1]](unpack(operation, 2)) or false
end
return results
