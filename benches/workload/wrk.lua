-- The workload's request. The argument is how far the key moves with each one.
local head, tail, key, step

function init(arguments)
  key, step = 0, tonumber(arguments[1])
  local headers = {["Content-Type"] = "application/json", ["X-Tenant"] = "acme", ["Idempotency-Key"] = "@"}
  head, tail = wrk.format("POST", nil, headers, string.rep("x", 256)):match("(.*)@(.*)")
end

function request()
  key = key + step
  return head .. string.format("%036d", key) .. tail
end
