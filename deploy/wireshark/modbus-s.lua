-- Shows the fields of Modbus-S frames that travel in the clear.
-- Copy it to Wireshark's personal Lua plugin folder. For another port, use "Decode As".

local SYN, FIXED, HEADER, RECORD_HEADER = 16, 23, 26, 5
local PROTOCOLS = { [0] = "Modbus", [1] = "S7", [2] = "FINS/TCP", [3] = "FINS/UDP" }
local CONTROL = 0xffff
-- A site that dials out begins with this label and the mark of its key.
local CALL, CALL_LENGTH = "modbus-s call ", 46

local modbus_s = Proto("modbus_s", "Modbus-S")
local fields = {
    handshake = ProtoField.bytes("modbus_s.handshake", "Key agreement (a TLS record)"),
    syn = ProtoField.bytes("modbus_s.syn", "Syn"),
    level = ProtoField.uint8("modbus_s.level", "Level"),
    tid = ProtoField.uint16("modbus_s.tid", "TID"),
    hmi = ProtoField.uint16("modbus_s.hmi", "HMI", base.DEC, nil, 0xfff0),
    pid = ProtoField.uint16("modbus_s.pid", "PID", base.HEX),
    channel = ProtoField.uint16("modbus_s.channel", "Channel"),
    call = ProtoField.string("modbus_s.call", "A site's call"),
    length = ProtoField.uint16("modbus_s.length", "L"),
    unit = ProtoField.uint8("modbus_s.unit", "UID"),
    sealed_length = ProtoField.uint16("modbus_s.sealed_length", "L1"),
    sealed = ProtoField.bytes("modbus_s.sealed", "Sealed part"),
    signature = ProtoField.bytes("modbus_s.signature", "Signature, and a batch's path"),
}
modbus_s.fields = fields

-- A Syn is random, so one frame in five million passes for a TLS record.
---@param rest Tvb
---@return boolean
local function is_tls(rest)
    local kind, version = rest(0, 1):uint(), rest(1, 2):uint()
    return kind >= 0x14 and kind <= 0x17 and (version == 0x0301 or version == 0x0303)
end

---@param rest Tvb
---@return boolean
local function is_call(rest)
    return rest:len() >= #CALL and rest(0, #CALL):raw(0, #CALL) == CALL
end

-- The length of the next record or frame, or nil if too few bytes are there to tell.
---@param rest Tvb
---@return integer?
local function length_of(rest)
    if is_call(rest) then
        return CALL_LENGTH
    end
    local header = rest:len() >= 3 and is_tls(rest) and RECORD_HEADER or FIXED
    return rest:len() >= header and header + rest(header - 2, 2):uint() or nil
end

---@param frame Tvb
---@param tree TreeItem
---@return string
local function show(frame, tree)
    if is_tls(frame) then
        tree:add(fields.handshake, frame())
        return "Key agreement"
    end
    if is_call(frame) then
        tree:add(fields.call, frame())
        return "Call"
    end
    local signature_at = frame:len() >= HEADER and HEADER + frame(24, 2):uint()
    if not signature_at or signature_at == HEADER or signature_at > frame:len() then
        tree:add_expert_info(PI_MALFORMED, PI_ERROR, "Impossible lengths")
        return "Not a frame"
    end
    tree:add(fields.syn, frame(0, SYN))
    tree:add(fields.level, frame(16, 1))
    tree:add(fields.tid, frame(17, 2)):add(fields.hmi, frame(17, 2))
    local pid = frame(19, 2):uint()
    local channel = pid == CONTROL and frame(16, 1):uint() * 256 + frame(23, 1):uint() or math.floor(pid / 8) % 2048
    tree:add(fields.pid, frame(19, 2)):add(fields.channel, frame(19, 2), channel)
    tree:add(fields.length, frame(21, 2))
    tree:add(fields.unit, frame(23, 1))
    tree:add(fields.sealed_length, frame(24, 2))
    tree:add(fields.sealed, frame(HEADER, signature_at - HEADER))
    local is_signed = signature_at < frame:len()
    if is_signed then
        tree:add(fields.signature, frame(signature_at))
    end
    if pid == CONTROL then
        return string.format("Control channel %d, TID %d", channel, frame(17, 2):uint())
    end
    return string.format("%s channel %d, TID %d, Level %d, unit %d%s", PROTOCOLS[pid % 8] or "Unknown", channel,
        frame(17, 2):uint(), frame(16, 1):uint(), frame(23, 1):uint(), is_signed and ", signed" or "")
end

---@param segment Tvb
---@param packet Pinfo
---@param tree TreeItem
---@return integer
function modbus_s.dissector(segment, packet, tree)
    local offset, summaries = 0, {}
    while offset < segment:len() do
        local rest = segment(offset):tvb()
        local length = length_of(rest)
        if not length or length > rest:len() then
            packet.desegment_offset = offset
            packet.desegment_len = length and length - rest:len() or DESEGMENT_ONE_MORE_SEGMENT
            break
        end
        table.insert(summaries, show(rest(0, length):tvb(), tree:add(modbus_s, rest(0, length))))
        offset = offset + length
    end
    packet.cols.protocol = "Modbus-S"
    packet.cols.info = table.concat(summaries, "; ")
    return segment:len()
end

for _, port in ipairs({ 501, 5010 }) do
    DissectorTable.get("tcp.port"):add(port, modbus_s)
end
