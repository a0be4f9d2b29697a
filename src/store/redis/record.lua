#!lua flags=allow-oom
-- Every call but a plain first claim. `docs/format.md` describes the layout. A full server still lets
-- claims take steps and end: only new keys are refused.
--
-- Positions in a value count from 1: the state is 1-2, the owner 3-18, the fingerprint 19-50 and the
-- attempt 51-54. A finished value goes on with the response. An unfinished one has the gap at 55-62,
-- and may have a sequence number at 63-70 and then the steps.

-- Asks the server for the time once at most, and only if a call needs it.
local time
local function clock()
  if not time then
    local parts = redis.call('TIME')
    time = parts[1] * 1000 + math.floor(parts[2] / 1000)
  end
  return time
end

local function serve(key, call, owner, ...)
  local value, finished, grace, is_tracked
  if call == 'complete' then
    -- In place of the owner, the store sends the value that it expects to find: that of a first attempt
    -- with no renewal or step. If it is right, the record is finished without being decoded.
    finished, grace = ...
    is_tracked = #owner == 54
    if is_tracked then
      -- A tracked value ends with a label, so the store sends only the first 54 bytes. `grace` is
      -- then the TTL, which replaces the longer expiry of tracking.
      value = redis.call('GET', key)
      if value and value:sub(1, 54) == owner then
        redis.call('SET', key, finished, 'PX', grace)
        return 1
      end
    else
      -- Writing first, and undoing that if the guess was wrong, saves the usual case a read.
      value = redis.call('SET', key, finished, 'XX', 'GET', 'KEEPTTL')
      if value == owner then return 1 end
    end
    -- The guess was wrong, so put the value back and take the long way. This is a write even for a
    -- re-sent call, so a WAIT behind it makes sure that the replicas have the record.
    if value then redis.call('SET', key, value, 'KEEPTTL') end
    owner = finished:sub(3, 18)
  else
    value = redis.call('GET', key)
  end

  local state = value and value:sub(1, 2)
  if value and not (state == '\1F' and #value >= 54)
      and not ((state == '\1R' or state == '\1A') and (#value == 62 or #value > 70)) then
    return redis.error_reply('UNREADABLE the value is damaged, or from a later release')
  end
  local is_owner = value and state ~= '\1A' and value:sub(3, 18) == owner

  if state == '\1F' and call ~= 'inspect' and call ~= 'resolve' then
    if call == 'claim' or call == 'lookup' then return {'finished', value} end
    return call == 'complete' and is_owner and 1 or 0
  end

  local now = clock()
  local status, attempt, expires_at, lease_until
  -- The sequence number and the steps, or nothing.
  local steps = ''
  if value then
    local deadline = redis.call('PEXPIRETIME', key)
    if deadline < 0 then return redis.error_reply('UNREADABLE the value has lost its expiry') end
    if state == '\1F' then
      status, attempt, expires_at = 'finished', struct.unpack('>I4', value, 51), deadline
    else
      -- The key lasts until the later of the record's expiry and the lease's end. The gap is the first
      -- minus the second, so its sign says which of them the key's deadline is.
      local gap
      attempt, gap = struct.unpack('>I4i8', value, 51)
      expires_at, lease_until = deadline + math.min(gap, 0), deadline - math.max(gap, 0)
      status, steps = state == '\1R' and lease_until > now and 'running' or 'lapsed', value:sub(63)
    end
  end

  local function save(head)
    local tail = struct.pack('>I4i8', attempt, expires_at - lease_until)
    redis.call('SET', key, head .. tail .. steps, 'PXAT', math.max(expires_at, lease_until))
  end

  if call == 'claim' then
    local fingerprint, ttl, lease, may_take_over, may_create, label = ...
    if not value then
      -- This script may write on a full server, so the store says if its plain SET was refused.
      if may_create ~= '1' then return redis.error_reply('OOM maxmemory is reached') end
      attempt, expires_at, steps = 1, now + ttl, label or ''
    elseif not is_owner then
      if status == 'running' or may_take_over ~= '1' or value:sub(19, 50) ~= fingerprint then
        return {status, value:sub(1, 62)}
      end
      attempt = math.min(attempt + 1, 0xffffffff)
      -- Only a tracked claim has that argument, which may be empty.
      if label then expires_at = math.max(expires_at, now + ttl) end
    end
    lease_until = now + lease
    save('\1R' .. owner .. fingerprint)
    return steps == '' and attempt or {attempt, steps:sub(9)}
  end

  if call == 'lookup' then return value and {status, value} end
  if call == 'inspect' then
    return value and {status, value, expires_at, state == '\1R' and lease_until or -1}
  end

  -- Both apply only if the record is still as the reconciler or the operator saw it.
  if call == 'resume' or call == 'resolve' then
    local seen_status, fingerprint, seen_attempt, seen_steps, seen_expiry, ttl = ...
    local is_as_seen = status == seen_status and value:sub(19, 50) == fingerprint
      and attempt == tonumber(seen_attempt) and steps:sub(9) == seen_steps
      and expires_at == tonumber(seen_expiry)

    if call == 'resume' then
      if not is_owner then
        if not is_as_seen then return 0 end
        attempt = math.min(attempt + 1, 0xffffffff)
      end
      expires_at, lease_until = math.max(expires_at, now + ttl), now + select(7, ...)
      save('\1R' .. owner .. value:sub(19, 50))
      return 1
    end

    if not is_as_seen then return 0 end
    local is_exact, change, bytes = select(7, ...)
    expires_at = math.max(is_exact == '1' and 0 or expires_at, now + ttl)
    if change == 'finish' then
      local nobody = string.rep('\0', 16)
      redis.call('SET', key, '\1F' .. nobody .. value:sub(19, 54) .. bytes, 'PXAT', expires_at)
    elseif change == 'steps' then
      steps = steps:sub(1, 8) .. bytes
      save('\1A' .. value:sub(3, 50))
    else
      redis.call('DEL', key)
    end
    return 1
  end

  if not is_owner then return 0 end

  if call == 'complete' then
    expires_at = math.max(is_tracked and 0 or expires_at, now + grace)
    redis.call('SET', key, '\1F' .. value:sub(3, 54) .. finished:sub(55), 'PXAT', expires_at)
  elseif call == 'steps' then
    local writer, ttl, next_steps = ...
    if tonumber(writer) ~= attempt then return 0 end
    if steps == '' or struct.unpack('>I8', steps) < struct.unpack('>I8', next_steps) then
      steps, expires_at = next_steps, math.max(expires_at, now + ttl)
    end
    -- Write even if nothing changed, so that a WAIT behind a re-sent call covers the steps.
    save(value:sub(1, 50))
  elseif call == 'renew' then
    local lease, tracked_for = ...
    lease_until = now + lease
    if tracked_for then expires_at = math.max(expires_at, now + tracked_for) end
    save(value:sub(1, 50))
  elseif call == 'release' and (attempt == 1 or expires_at <= now) then
    redis.call('DEL', key)
  else
    -- An abandon, or the release of a takeover: what an earlier attempt did is still unknown.
    if call == 'abandon' then expires_at = math.max(expires_at, now + (...)) end
    lease_until = now
    save('\1A' .. value:sub(3, 50))
  end
  return 1
end

if ARGV[1] ~= 'complete_all' then return serve(KEYS[1], unpack(ARGV)) end

-- Three arguments for each key. One key's error is its reply, and the others go on.
local replies = {}
for i, key in ipairs(KEYS) do
  local ok, reply = pcall(serve, key, 'complete', ARGV[3 * i - 1], ARGV[3 * i], ARGV[3 * i + 1])
  replies[i] = (ok or type(reply) == 'table') and reply or redis.error_reply(reply)
end
return replies
