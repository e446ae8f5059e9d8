package trace

import (
	"encoding/binary"
	"net/netip"
	"strings"
)

// The capture has Wireshark's link type for exported PDUs. A message that came by TLS or IPsec so shows as the SIP that it is.
const upperPDU = 252

// The tags of such a PDU.
const (
	tagEnd, tagDissector                    = 0, 12
	tagIPv4Source, tagIPv6Source            = 20, 22 // the destination's is the next
	tagPortType, tagSourcePort, tagDestPort = 24, 25, 26
)

func appendWords(b []byte, words ...uint32) []byte {
	for _, word := range words {
		b = binary.BigEndian.AppendUint32(b, word)
	}
	return b
}

// PcapHeader begins a capture.
func PcapHeader() []byte {
	const magic, version, longest = 0xa1b2c3d4, 2<<16 | 4, 1 << 18
	return appendWords(nil, magic, version, 0, 0, longest, upperPDU)
}

// Packet returns a SIP message as one of a capture.
func (m Message) Packet() []byte {
	var pdu []byte
	tag := func(kind uint32, value []byte) { pdu = append(appendWords(pdu, kind<<16|uint32(len(value))), value...) }
	tag(tagDissector, []byte("sip\x00"))
	ends := [2]netip.AddrPort{m.Remote, m.Local}
	if m.Sent {
		ends = [2]netip.AddrPort{m.Local, m.Remote}
	}
	for i, end := range ends {
		kind := uint32(tagIPv6Source)
		if end.Addr().Is4() {
			kind = tagIPv4Source
		}
		tag(kind+uint32(i), end.Addr().AsSlice())
	}
	portType := uint32(2) // TCP
	if strings.EqualFold(m.Transport, "udp") {
		portType = 3
	}
	tag(tagPortType, appendWords(nil, portType))
	tag(tagSourcePort, appendWords(nil, uint32(ends[0].Port())))
	tag(tagDestPort, appendWords(nil, uint32(ends[1].Port())))
	tag(tagEnd, nil)
	pdu = append(pdu, m.SIP...)
	return append(appendWords(nil, uint32(m.At.Unix()), uint32(m.At.Nanosecond()/1000), uint32(len(pdu)), uint32(len(pdu))), pdu...)
}
