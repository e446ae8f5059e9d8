-- HEP version 3 for a tshark that lacks it. The payload goes to tshark's own SIP dissector.
--   tshark -X lua_script:hep.lua -d udp.port==9060,hepv3 -r capture.pcap
local hep = Proto("hepv3", "Homer Encapsulation Protocol, version 3")
local chunks = {
  [0x01] = ProtoField.uint8("hepv3.family"),
  [0x02] = ProtoField.uint8("hepv3.protocol"),
  [0x03] = ProtoField.ipv4("hepv3.src"),
  [0x04] = ProtoField.ipv4("hepv3.dst"),
  [0x05] = ProtoField.ipv6("hepv3.src6"),
  [0x06] = ProtoField.ipv6("hepv3.dst6"),
  [0x07] = ProtoField.uint16("hepv3.srcport"),
  [0x08] = ProtoField.uint16("hepv3.dstport"),
  [0x09] = ProtoField.uint32("hepv3.seconds"),
  [0x0a] = ProtoField.uint32("hepv3.microseconds"),
  [0x0b] = ProtoField.uint8("hepv3.type"),
  [0x0c] = ProtoField.uint32("hepv3.capture_id"),
  [0x0e] = ProtoField.string("hepv3.password"),
}
local fields = {}
for _, field in pairs(chunks) do table.insert(fields, field) end
hep.fields = fields

function hep.dissector(packet, info, root)
  assert(packet(0, 4):string() == "HEP3" and packet(4, 2):uint() == packet:len(), "not one HEP3 packet")
  local tree, at = root:add(hep, packet()), 6
  while at < packet:len() do
    local vendor, kind, size = packet(at, 2):uint(), packet(at + 2, 2):uint(), packet(at + 4, 2):uint()
    assert(vendor == 0 and size > 6, "bad chunk")
    local value = packet(at + 6, size - 6)
    if kind == 0x0f then
      Dissector.get("sip"):call(value:tvb(), info, root)
    else
      tree:add(assert(chunks[kind], "unknown chunk"), value)
    end
    at = at + size
  end
end

DissectorTable.get("udp.port"):add_for_decode_as(hep)
