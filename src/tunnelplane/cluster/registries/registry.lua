-- Runs one gateway's batch of operations, atomically.
--
-- ARGV[1] is a msgpack array: the prefix of every key, the gateway's id, its turn (which counts
-- its joins), the length of a lease in ms, and the operations, each a name and its arguments.
-- The reply has a result for each operation, or is nil if the gateway must join again.
--
--   gateways        sorted set  gateway -> when its lease ends, in ms
--   turns           hash        gateway -> its turn; fences off a batch from an old connection
--   locks           hash        topic -> {gateway, session, key, details, service, claimed at,
--                               the SHA-1 of its catalog or nothing, process}
--   shares:TOPIC    hash        gateway -> the same, for the other sessions of the lock's process
--   sharing:GATEWAY set         topics in which it may have a share
--   expected:NAME   string      expires when an identity or a service is no longer expected back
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

local function decode(packed)
  if not packed then return nil end
  local gateway, session, key, details, service, at, catalog_id, process =
    unpack(cmsgpack.unpack(packed))
  catalog_id, process = catalog_id or '', process or ''
  return {
    gateway = gateway, session = session, key = key, details = details, service = service,
    claimed_at = at, catalog_id = catalog_id, process = process,
    holder = {gateway, session, key, details, catalog_id, process},
  }
end

local function encode(lock)
  return cmsgpack.pack({
    lock.gateway, lock.session, lock.key, lock.details, lock.service, lock.claimed_at,
    lock.catalog_id, lock.process,
  })
end

local function new_lock(session, key, details, service, claimed_at, process)
  return {
    gateway = me, session = session, key = key, details = details, service = service,
    claimed_at = claimed_at, process = process,
  }
end

local function read_lock(topic)
  return decode(call('HGET', 'locks', topic))
end

local function my_share(topic)
  return decode(call('HGET', 'shares:' .. topic, me))
end

local function same_process(lock, other)
  return lock ~= nil and lock.process ~= '' and lock.process == other.process
end

-- This gateway's own session of the identity, or else the one that has the lock.
local function nearest(topic)
  local lock = read_lock(topic)
  local share = lock and lock.gateway ~= me and lock.process ~= '' and my_share(topic)
  return share and same_process(lock, share) and share or lock
end

local function unlock(topic, lock)
  call('HDEL', 'locks', topic)
  call('SREM', 'held:' .. lock.gateway, topic)
  call('SREM', 'service:' .. lock.service, topic)
end

-- They outlast the lease, so that they never go before the gateway does.
local function keep_catalogs()
  call('PEXPIRE', 'catalogs:' .. me, 2 * lease_ms)
end

-- For a lock or a share of this gateway's, which must then be written.
local function put_catalog(topic, lock, catalog)
  if catalog == '' then
    lock.catalog_id = ''
    call('HDEL', 'catalogs:' .. me, topic)
  else
    lock.catalog_id = redis.sha1hex(catalog)
    call('HSET', 'catalogs:' .. me, topic, catalog)
    keep_catalogs()
  end
end

local function put_lock(topic, lock)
  call('HSET', 'locks', topic, encode(lock))
  call('SADD', 'held:' .. lock.gateway, topic)
  if lock.service ~= '' then call('SADD', 'service:' .. lock.service, topic) end
end

local function put_share(topic, share)
  call('HSET', 'shares:' .. topic, share.gateway, encode(share))
  call('SADD', 'sharing:' .. share.gateway, topic)
end

local function drop_share(topic, gateway)
  call('HDEL', 'shares:' .. topic, gateway)
  call('SREM', 'sharing:' .. gateway, topic)
end

local function lose_my_share(topic)
  local share = my_share(topic)
  if share then call('RPUSH', 'lost:' .. me, topic, share.session) end
  drop_share(topic, me)
end

-- A lock that is free or withdrawn passes to a share, one that is not withdrawn if there is one.
local function pass_lock(topic)
  local lock, heir = read_lock(topic), nil
  if lock and call('SISMEMBER', 'service:' .. lock.service, topic) == 1 then return end
  for _, packed in ipairs(call('HVALS', 'shares:' .. topic)) do
    local share = decode(packed)
    local lives = tonumber(call('ZSCORE', 'gateways', share.gateway) or 0) > now
    local fits = not lock or (same_process(lock, share) and share.service ~= '')
    if lives and fits and (not heir or heir.service == '') then heir = share end
  end
  if not heir then return end
  drop_share(topic, heir.gateway)
  if lock then
    unlock(topic, lock)
    lock.service = ''
    put_share(topic, lock)
  end
  put_lock(topic, heir)
end

local function take_lock(topic, previous, lock, catalog)
  if previous then
    unlock(topic, previous)
    call('HDEL', 'catalogs:' .. previous.gateway, topic)
    if previous.gateway ~= me then
      call('RPUSH', 'lost:' .. previous.gateway, topic, previous.session)
    end
  end
  lose_my_share(topic)
  put_catalog(topic, lock, catalog)
  put_lock(topic, lock)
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
  for _, topic in ipairs(call('SMEMBERS', 'sharing:' .. gateway)) do drop_share(topic, gateway) end
  for _, topic in ipairs(call('SMEMBERS', 'held:' .. gateway)) do
    local lock = read_lock(topic)
    if lock and lock.gateway == gateway then
      unlock(topic, lock)
      pass_lock(topic)
    end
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
  for _, fields in ipairs(locks) do
    local topic, session, key, details, service, at, catalog, process, shared = unpack(fields)
    local lock = new_lock(session, key, details, service, at, process)
    local rival = read_lock(topic)
    if shared and same_process(rival, lock) then
      put_catalog(topic, lock, catalog)
      put_share(topic, lock)
      pass_lock(topic)
    elseif rival and rival.claimed_at >= lock.claimed_at then
      call('RPUSH', 'lost:' .. me, topic, lock.session)
    else
      take_lock(topic, rival, lock, catalog)
    end
  end
  for _, pin in ipairs(pins) do add_pin(pin[1], pin[2], pin[3]) end
  return known
end

function operations.beat()
  call('ZADD', 'gateways', now + lease_ms, me)
  keep_catalogs()
  -- A lock may have gone to another process, or a gateway that knows no shares may have freed it.
  for _, topic in ipairs(call('SMEMBERS', 'sharing:' .. me)) do
    pass_lock(topic)
    local share = my_share(topic)
    if not share or not same_process(read_lock(topic), share) then lose_my_share(topic) end
  end
  local lost = call('LRANGE', 'lost:' .. me, 0, -1)
  call('DEL', 'lost:' .. me)
  return {call('ZRANGE', 'gateways', 0, -1), lost}
end

function operations.leave()
  remove_gateway(me)
end

-- Returns the time of the claim, or 0 if it is refused, and the previous holder.
function operations.claim(topic, session, key, details, service, replaces, catalog, process, shared)
  local lock, previous = new_lock(session, key, details, service, now_us, process), read_lock(topic)
  local sharing = shared and same_process(previous, lock)
    and previous.gateway ~= me and previous.session ~= replaces
  if sharing then previous = my_share(topic) end
  local same_client = previous and (previous.key == key or same_process(previous, lock))
  if previous and not (same_client and previous.session == replaces) then
    return {0, previous.holder}
  end
  if sharing then
    put_catalog(topic, lock, catalog)
    put_share(topic, lock)
    pass_lock(topic)
  else
    take_lock(topic, previous, lock, catalog)
  end
  return {now_us, previous and previous.holder or false}
end

function operations.release(topic, session)
  local lock, share = read_lock(topic), my_share(topic)
  if share and share.session == session then drop_share(topic, me) end
  if lock and lock.session == session then
    unlock(topic, lock)
    pass_lock(topic)
  end
  -- Even if a gateway of the first release has taken the lock, and left the catalog.
  lock = nearest(topic)
  if not lock or lock.gateway ~= me then call('HDEL', 'catalogs:' .. me, topic) end
end

function operations.set_catalog(topic, session, catalog)
  local lock = nearest(topic)
  if not lock or lock.session ~= session then return end
  put_catalog(topic, lock, catalog)
  if my_share(topic) then put_share(topic, lock) else call('HSET', 'locks', topic, encode(lock)) end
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
  local lock, share = read_lock(topic), my_share(topic)
  if share and share.session == session then
    share.service = ''
    put_share(topic, share)
  end
  if lock and lock.session == session then
    call('SREM', 'service:' .. lock.service, topic)
    pass_lock(topic)
  end
end

function operations.expect(topic, service, ms)
  for _, name in ipairs({topic, service}) do call('SET', 'expected:' .. name, 1, 'PX', ms) end
end

function operations.is_expected(target)
  return call('EXISTS', 'expected:' .. target)
end

function operations.locate(topic)
  local lock = nearest(topic)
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
  local lock = nearest(target)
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
