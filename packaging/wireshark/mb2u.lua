-- MBMS (MCMC) and 5G MBS (MCSC) subchannel control, 3GPP TS 24.380 8.4 and 8.6.
-- Copy this file to Wireshark's personal Lua plugins folder, or give it with -X lua_script:FILE.
-- The display filter for both is `mcmc`.

local protocol = Proto("mcmc", "MCPTT subchannel control")
local MESSAGES = { [0] = "Map", [1] = "Unmap", [2] = "Application Paging" }
local NAMES = { MCMC = true, MCSC = true }
local HEADER_LEN = 12

local fields = {
    type = ProtoField.uint8("mcmc.type", "Message", base.DEC, MESSAGES, 0x1f),
    group = ProtoField.string("mcmc.group", "MCPTT group ID"),
    tmgi = ProtoField.bytes("mcmc.tmgi", "TMGI or MBS Session ID"),
    audio_m_line = ProtoField.uint8("mcmc.audio_m_line", "Audio m-line", base.DEC, nil, 0xf0),
    floor_m_line = ProtoField.uint8("mcmc.floor_m_line", "Floor m-line", base.DEC, nil, 0x0f),
    floor_port = ProtoField.uint32("mcmc.floor_port", "Floor control port"),
    floor_ssrc = ProtoField.uint32("mcmc.floor_ssrc", "Floor control SSRC", base.HEX),
    media_port = ProtoField.uint32("mcmc.media_port", "Media port"),
    ipv4 = ProtoField.ipv4("mcmc.ipv4", "Address"),
    ipv6 = ProtoField.ipv6("mcmc.ipv6", "Address"),
    unknown = ProtoField.bytes("mcmc.unknown", "Unknown field"),
}
protocol.fields = fields
local malformed = ProtoExpert.new(
    "mcmc.malformed", "A field does not fit its length", expert.group.MALFORMED, expert.severity.ERROR)
protocol.experts = { malformed }

--- Adds a Subchannel field to the tree. The field's length tells whether it includes a floor control SSRC.
---@param value TvbRange
---@param tree TreeItem
---@return boolean fits
local function add_subchannel(value, tree)
    if value:len() < 2 then return false end
    local has_floor_port, is_ipv6 = value:bitfield(4, 4) > 0, value:bitfield(8, 4) == 1
    local address_len = is_ipv6 and 16 or 4
    local ssrc_len = value:len() - 2 - (has_floor_port and 4 or 0) - 4 - address_len
    if ssrc_len ~= 0 and ssrc_len ~= 4 then return false end
    local subtree, at = tree:add(value, "Subchannel"), 2
    subtree:add(fields.audio_m_line, value(0, 1))
    subtree:add(fields.floor_m_line, value(0, 1))
    for _, item in ipairs({
        { fields.floor_port, has_floor_port and 4 or 0 },
        { fields.floor_ssrc, ssrc_len },
        { fields.media_port, 4 },
        { is_ipv6 and fields.ipv6 or fields.ipv4, address_len },
    }) do
        if item[2] > 0 then subtree:add(item[1], value(at, item[2])) end
        at = at + item[2]
    end
    return true
end

---@param packet Tvb
---@param at integer
---@param tree TreeItem
---@return integer|nil next_at nil if the field does not fit
local function add_field(packet, at, tree)
    local id = packet(at, 1):uint()
    local start = at + (id >= 192 and 3 or 2)
    if start > packet:len() then return nil end
    local len = packet(at + 1, start - at - 1):uint()
    if start + len > packet:len() then return nil end
    if len > 0 then
        local value = packet(start, len)
        if id ~= 0 then
            tree:add(({ fields.tmgi, fields.group })[id] or fields.unknown, value)
        elseif not add_subchannel(value, tree) then
            return nil
        end
    end
    return math.ceil((start + len) / 4) * 4
end

---@param packet Tvb one whole APP packet
---@param info Pinfo
---@param root TreeItem
---@return integer
function protocol.dissector(packet, info, root)
    local tree, at = root:add(protocol, packet()), HEADER_LEN
    tree:add(fields.type, packet(0, 1))
    info.cols.info:append(" " .. (MESSAGES[packet(0, 1):bitfield(3, 5)] or "unknown message"))
    while at and at < packet:len() do
        at = add_field(packet, at, tree)
    end
    if not at then tree:add_proto_expert_info(malformed) end
    return packet:len()
end

for name in pairs(NAMES) do
    DissectorTable.get("rtcp.app.name"):add(name, protocol)
end

-- The capture has no SDP that marks these ports as RTCP, so recognize the packets by their content.
protocol:register_heuristic("udp", function(datagram, info, root)
    local is_ours = datagram:len() >= HEADER_LEN and datagram(1, 1):uint() == 204 and NAMES[datagram:raw(8, 4)]
    if is_ours then Dissector.get("rtcp"):call(datagram, info, root) end
    return is_ours == true
end)
