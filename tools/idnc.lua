-- A Wireshark dissector for idnc-net, version 1. docs/protocol.md has the format, and how to load this file.
-- It uses no bit operators, which differ between the Lua versions that Wireshark is built with.

local idnc = Proto("idnc", "IDNC multicast transfer")

local HEADER_BYTES, CRC_BYTES, MAX_DATAGRAM, ORDER_BYTES = 28, 4, 8972, 51
local KINDS = { "DATA", "CODED", "ANNOUNCE", "SIZER", "PROBE", "ORDERS", "BYE", "OFFER", [64] = "STATUS", [65] = "REPORT", [66] = "ASK" }
local VERDICTS = { "WAIT", "GO", "DONE", "REFUSED" }
local REASONS = { [0] = "none", "late", "unheard", "slow", "large datagrams vanish", "full" }
local PHASES = { "KNOCKING", "PREPARING", "READY", "VERIFIED", "FAILED", "LEFT" }
local ENDINGS = { "FINISHED", "FAILED", "STOPPED" }

local fields = {}
local malformed = ProtoExpert.new("idnc.malformed", "Malformed", expert.group.MALFORMED, expert.severity.ERROR)

local function has_bit(value, bit) return math.floor(value / 2 ^ bit) % 2 == 1 end

local function declare(kind, name, ...)
    local label = name:match("[^.]*$")
    fields[name] = ProtoField[kind]("idnc." .. name, label, ...)
end

-- Declares fixed fields, each { name, bytes, and one of names, flags, hex or raw }, and returns their reader.
local function layout(prefix, rows)
    for _, row in ipairs(rows) do
        local name = prefix .. row[1]
        if row.raw then
            declare("bytes", name)
        else
            declare("uint" .. 8 * row[2], name, (row.hex or row.flags) and base.HEX or base.DEC, row.names)
        end
        for bit, flag in ipairs(row.flags or {}) do
            declare("bool", prefix .. flag, 8, nil, math.floor(2 ^ (bit - 1)))
        end
    end
    return function(body, at, tree)
        local values = {}
        for _, row in ipairs(rows) do
            local range = body(at, row[2])
            local item = tree:add(fields[prefix .. row[1]], range)
            for _, flag in ipairs(row.flags or {}) do item:add(fields[prefix .. flag], range) end
            if not row.raw then values[row[1]] = row[2] == 8 and range:uint64() or range:uint() end
            at = at + row[2]
        end
        return values, at
    end
end

local read_coded = layout("coded.", { { "count", 1 }, { "length", 2 } })
local read_announce = layout("announce.", {
    { "flags", 1, flags = { "sized", "offers_blake3", "jumbo", "has_attributes", "private_or_declared", "compares", "has_more" } },
    { "size", 8 }, { "tag", 8, raw = true }, { "datagram_bytes", 2 }, { "heartbeat_ms", 2 },
})
local read_probe = layout("probe.", { { "flags", 1, flags = { "idle", "ended", "has_blake3", "has_root" } }, { "serial", 8 }, { "head", 8 } })
local read_end = layout("probe.", {
    { "first", 8 }, { "length", 8 }, { "crc", 4, hex = true }, { "sha256", 32, raw = true },
})
local read_orders = layout("orders.", { { "count", 1 }, { "stride", 1 } })
local read_order = layout("orders.", {
    { "receiver", 8, hex = true }, { "number", 4 }, { "verdict", 1, names = VERDICTS },
    { "reason", 1, names = REASONS }, { "slot", 2 }, { "group_size", 2 }, { "first", 8 }, { "index", 8 },
    { "skip", 2 }, { "offset", 8 }, { "crc", 4, hex = true }, { "payload_bytes", 2 },
    { "flags", 1, flags = { "live", "keep", "tell_kept", "records", "has_wants_at" } },
})
local read_bye = layout("bye.", { { "ending", 1, names = ENDINGS } })
local read_status = layout("status.", {
    { "order", 4 }, { "phase", 1, names = PHASES }, { "flags", 1, flags = { "live", "uses_blake3", "has_buffer", "inquiry", "reads_records", "stores_blocks", "pinned", "has_tally" } },
    { "identity", 8, raw = true }, { "datagram_bytes", 2 }, { "buffer_packets", 2 }, { "length", 8 },
    { "sha256", 32, raw = true },
})
local read_jumbo = layout("announce.", { { "jumbo_bytes", 2 } })
local read_blake3 = layout("probe.", { { "blake3", 32, raw = true } })
local read_buffer = layout("status.", { { "buffer_bytes", 4 } })
local read_more = layout("announce.", { { "more", 1, flags = { "has_blocks", "tree", "unicast", "framed", "messages" } } })
local read_blocks = layout("announce.", { { "block_shift", 1 }, { "stored_bytes", 8 } })
local read_latency = layout("announce.", { { "latency_us", 4 } })
local read_root = layout("probe.", { { "root", 32, raw = true } })
local read_wants_at = layout("orders.", { { "wants_at", 4 } })
local read_holding = layout("status.", { { "found_bytes", 8 }, { "wants_bytes", 4 }, { "at", 4 }, { "piece_bytes", 2 } })
local read_tally = layout("tally.", { { "repaired", 4 }, { "skipped", 4 }, { "wait_us", 4 } })
local read_ask = layout("ask.", {
    { "flags", 1, flags = { "deaf" } }, { "cookie", 16, raw = true }, { "held_us", 4 }, { "sized_bytes", 4 },
})
local read_offer = layout("offer.", {
    { "flags", 1, flags = { "unicast", "direct", "urgent" } }, { "receiver", 8, hex = true }, { "cookie", 16, raw = true },
    { "unaddressed", 4 },
})
local read_report = layout("report.", {
    { "order", 4 }, { "flags", 1, flags = { "cut", "distances", "has_tally" } }, { "next", 8 }, { "room", 2 }, { "span", 2 },
    { "serial", 8 }, { "timed", 2 }, { "held_us", 4 }, { "received", 4 }, { "gaps", 4 }, { "unusable", 4 },
    { "kept_count", 1 }, { "missing_bytes", 2 },
})

declare("uint16", "announce.mode", base.OCT)
declare("int64", "announce.mtime_ns")
declare("uint8", "announce.alone", base.DEC, nil, 1)
declare("bytes", "announce.sha256")
declare("uint8", "version")
declare("uint8", "kind", base.DEC, KINDS, 0x7f)
declare("bool", "sealed", 8, nil, 0x80)
declare("uint64", "transfer", base.HEX)
declare("uint64", "receiver", base.HEX)
declare("uint32", "crc", base.HEX)
declare("uint16", "probe.asked")
for _, name in ipairs({ "serial", "number", "index", "coded.index", "report.missing", "report.kept" }) do
    declare("uint64", name)
end
for _, name in ipairs({ "announce.name", "announce.filename", "bye.cause", "status.label", "status.cause",
    "offer.group", "offer.source", "offer.name" }) do
    declare("string", name)
end
for _, name in ipairs({ "data.payload", "coded.payload", "ciphertext" }) do declare("bytes", name) end
idnc.fields, idnc.experts = fields, { malformed }

local function read_text(body, at, tree, name)
    local length = body(at, 1):uint()
    if length > 0 then tree:add_packet_field(fields[name], body(at + 1, length), ENC_UTF_8) end
    return at + 1 + length
end

-- The members of a bitset, or of a list of distances.
local function members(body, at, length, distances)
    local found, position = {}, 0
    for offset = 0, length - 1 do
        local byte = body(at + offset, 1):uint()
        if distances then
            position = position + byte
            if byte < 255 then found[#found + 1], position = position, position + 1 end
        else
            for bit = 0, 7 do
                if has_bit(byte, bit) then found[#found + 1] = 8 * offset + bit end
            end
        end
    end
    return found
end

-- Each adds a body to the tree, and returns what the Info column says of it.
local bodies = {}

function bodies.DATA(body, tree, subject)
    tree:add(fields["data.payload"], body())
    return "packet " .. tostring(subject:uint64())
end

function bodies.CODED(body, tree, subject)
    local coded, at = read_coded(body, 0, tree)
    local indices = { tostring(subject:uint64()) }
    tree:add(fields["coded.index"], subject)
    for position = 2, coded.count do
        local index = subject:uint64() + body(at, 2):uint()
        tree:add(fields["coded.index"], body(at, 2), index)
        indices[position], at = tostring(index), at + 2
    end
    tree:add(fields["coded.payload"], body(at))
    return "packets " .. table.concat(indices, "^")
end

function bodies.ANNOUNCE(body, tree)
    local announce, at = read_announce(body, 0, tree)
    at = read_text(body, read_text(body, at, tree, "announce.name"), tree, "announce.filename")
    if has_bit(announce.flags, 2) then at = select(2, read_jumbo(body, at, tree)) end
    if has_bit(announce.flags, 3) then
        tree:add(fields["announce.mode"], body(at, 2))
        tree:add(fields["announce.mtime_ns"], body(at + 2, 8))
        at = at + 10
    end
    if has_bit(announce.flags, 5) then
        tree:add(fields["announce.alone"], body(at, 1))
        local length = body(at + 1, 1):uint()
        if length > 0 then tree:add(fields["announce.sha256"], body(at + 2, length)) end
        at = at + 2 + length
    end
    if has_bit(announce.flags, 6) then
        local more, after = read_more(body, at, tree)
        if has_bit(more.more, 0) then read_blocks(body, after, tree) end
        if has_bit(more.more, 3) then read_latency(body, after, tree) end
    end
    local size = tostring(announce.size) .. " bytes"
    if has_bit(announce.flags, 0) then return size end
    return has_bit(announce.flags, 4) and "a pipe of " .. size or "a pipe"
end

function bodies.SIZER(body) return HEADER_BYTES + body:len() + CRC_BYTES .. " bytes" end

function bodies.PROBE(body, tree)
    local probe, at = read_probe(body, 0, tree)
    local length = body(at, 1):uint()
    for _, slot in ipairs(members(body, at + 1, length)) do
        tree:add(fields["probe.asked"], body(at + 1, length), slot)
    end
    if has_bit(probe.flags, 1) then
        local _, after = read_end(body, at + 1 + length, tree)
        if has_bit(probe.flags, 2) then after = select(2, read_blake3(body, after, tree)) end
        if has_bit(probe.flags, 3) then read_root(body, after, tree) end
    end
    return "head " .. tostring(probe.head) .. (has_bit(probe.flags, 1) and ", the end" or "")
end

function bodies.ORDERS(body, tree)
    local orders, at = read_orders(body, 0, tree)
    assert(orders.stride >= ORDER_BYTES)
    local verdicts = {}
    for position = 1, orders.count do
        local item = tree:add(body(at, ORDER_BYTES), "Order")
        local order, after = read_order(body, at, item)
        if has_bit(order.flags, 4) then read_wants_at(body, after, item) end
        verdicts[position], at = VERDICTS[order.verdict] or "?", at + orders.stride
        item:append_text(": " .. verdicts[position])
    end
    return table.concat(verdicts, ", ")
end

function bodies.BYE(body, tree)
    local bye, at = read_bye(body, 0, tree)
    read_text(body, at, tree, "bye.cause")
    return ENDINGS[bye.ending] or "?"
end

function bodies.STATUS(body, tree)
    local status, at = read_status(body, 0, tree)
    at = read_text(body, read_text(body, at, tree, "status.label"), tree, "status.cause")
    if has_bit(status.flags, 2) then at = select(2, read_buffer(body, at, tree)) end
    if has_bit(status.flags, 5) then
        local holding, after = read_holding(body, at, tree)
        at = after + holding.piece_bytes
    end
    if has_bit(status.flags, 7) then read_tally(body, at, tree) end
    return PHASES[status.phase] or "?"
end

function bodies.REPORT(body, tree)
    local report, at = read_report(body, 0, tree)
    for _ = 1, report.kept_count do
        tree:add(fields["report.kept"], body(at, 2), report.serial - body(at, 2):uint())
        at = at + 2
    end
    local missing = members(body, at, report.missing_bytes, has_bit(report.flags, 1))
    for _, offset in ipairs(missing) do
        tree:add(fields["report.missing"], body(at, report.missing_bytes), report.next + offset)
    end
    if has_bit(report.flags, 2) then read_tally(body, at + report.missing_bytes, tree) end
    return "next " .. tostring(report.next) .. ", " .. #missing .. " missing"
end

function bodies.ASK(body, tree)
    return has_bit(read_ask(body, 0, tree).flags, 0) and "deaf" or ""
end

function bodies.OFFER(body, tree)
    local offer, at = read_offer(body, 0, tree)
    for _, name in ipairs({ "offer.group", "offer.source", "offer.name" }) do at = read_text(body, at, tree, name) end
    return has_bit(offer.flags, 1) and "by unicast" or ""
end

local function dissect_one(datagram, root)
    local tree = root:add(idnc, datagram())
    local kind, sealed = datagram(3, 1):uint() % 128, has_bit(datagram(3, 1):uint(), 7)
    local name, subject = KINDS[kind] or "kind " .. kind, datagram(20, 8)
    tree:add(fields.version, datagram(2, 1))
    tree:add(fields.kind, datagram(3, 1))
    tree:add(fields.sealed, datagram(3, 1))
    local is_transmission = name == "DATA" or name == "CODED"
    tree:add(is_transmission and fields.serial or fields.number, datagram(4, 8))
    tree:add(fields.transfer, datagram(12, 8))
    if is_transmission or kind >= 64 then tree:add(is_transmission and fields.index or fields.receiver, subject) end
    local body, summary = datagram(HEADER_BYTES, datagram:len() - HEADER_BYTES - CRC_BYTES), name
    if sealed then
        tree:add(fields.ciphertext, body)
        summary = name .. " sealed"
    elseif bodies[name] then
        local sound, about = pcall(bodies[name], body:tvb(), tree, subject)
        if not sound then tree:add_proto_expert_info(malformed, "The body does not hold its fields") end
        summary = name .. " " .. (sound and about or "malformed")
    end
    tree:add_le(fields.crc, datagram(datagram:len() - CRC_BYTES))
    tree:append_text(", " .. summary)
    return summary
end

-- A frame from UDP_SEGMENT holds datagrams of one transfer and one size, except that the last may be shorter.
-- A payload may itself look like a header, but hardly like one that names this transfer's random id.
local function segment_bytes(frame)
    local text = frame:raw(0, math.min(frame:len(), MAX_DATAGRAM + HEADER_BYTES))
    local at = text:find(text:sub(1, 3), HEADER_BYTES + CRC_BYTES + 1, true)
    while at and text:sub(at + 12, at + 19) ~= text:sub(13, 20) do at = text:find(text:sub(1, 3), at + 1, true) end
    return at and at - 1 or frame:len()
end

local function dissect(frame, info, root)
    if frame:len() < HEADER_BYTES + CRC_BYTES or frame:raw(0, 3) ~= "iD\1" then return false end
    info.cols.protocol = "IDNC"
    if frame:len() < frame:reported_len() then
        info.cols.info = "cut short by the capture's snapshot length"
        return true
    end
    local size, summaries = segment_bytes(frame), {}
    for at = 0, frame:len() - HEADER_BYTES - CRC_BYTES, size do
        summaries[#summaries + 1] = dissect_one(frame(at, math.min(size, frame:len() - at)):tvb(), root)
    end
    local more = #summaries > 1 and " ... " .. summaries[#summaries] .. " (" .. #summaries .. " datagrams)" or ""
    info.cols.info = summaries[1] .. more
    return true
end

function idnc.dissector(frame, info, root) return dissect(frame, info, root) and frame:len() or 0 end

idnc:register_heuristic("udp", dissect)
DissectorTable.get("udp.port"):add(7368, idnc)
