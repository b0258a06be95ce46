-- Arguments: a folder, a number of objects (0 for a new one each time), a number for this run, and
-- "zipf" to choose among the objects by that law and not in turn.
-- SERVERS lists one address for each thread.

local servers, started = {}, 0
for server in os.getenv("SERVERS"):gmatch("%S+") do
  table.insert(servers, server)
end

function setup(thread)
  started = started + 1
  thread.addr = wrk.lookup(servers[started], wrk.port)[1]
  thread:set("id", started)
end

local front, back, objects, count, zipf

function init(args)
  objects, count, zipf = tonumber(args[2]), 0, args[4] == "zipf"
  math.randomseed(tonumber(args[3]))
  front = "GET " .. args[1] .. (objects == 0 and args[3] .. "-" .. id .. "-" or "")
  back = " HTTP/1.1\r\n"
  for name, value in pairs(wrk.headers) do
    back = back .. name .. ": " .. value .. "\r\n"
  end
  back = back .. "\r\n"
  if objects > 0 then
    count = tonumber(args[3]) % objects
  end
end

function request()
  count = zipf and math.floor((objects + 1) ^ math.random()) - 1 or count + 1
  return front .. (objects == 0 and count or count % objects) .. back
end

function done(summary, latency)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  print(string.format("completed: %d\nfailed: %d\nbytes: %d\nmicroseconds: %d\np99: %d",
    summary.requests, failed, summary.bytes, summary.duration, latency:percentile(99)))
end
