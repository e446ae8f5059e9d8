package hep

import (
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/pcscf/pcscf/internal/sip/transport"
)

// The generic chunks of HEP version 3. Each is a vendor of zero, a type, a length that counts these three, and a value.
const (
	chunkFamily          = 0x01
	chunkProtocol        = 0x02
	chunkSource4         = 0x03
	chunkDestination4    = 0x04
	chunkSource6         = 0x05
	chunkDestination6    = 0x06
	chunkSourcePort      = 0x07
	chunkDestinationPort = 0x08
	chunkSeconds         = 0x09
	chunkMicroseconds    = 0x0a
	chunkPayloadType     = 0x0b
	chunkCaptureID       = 0x0c
	chunkPassword        = 0x0e
	chunkPayload         = 0x0f

	chunkHead = 6

	familyIPv4, familyIPv6   = 2, 10 // Linux's numbers, whatever the system
	protocolTCP, protocolUDP = 6, 17
	payloadSIP               = 1

	// largestPacket is what a datagram carries over IPv4, and just under HEP's own limit of 65535.
	largestPacket = 65507
)

// capture is a message, and where and when it passed.
type capture struct {
	at                  time.Time
	protocol            transport.Protocol
	source, destination netip.AddrPort
	sip                 []byte
}

// appendPacket adds a packet to b. A message that does not fit loses its end: the head is what
// a trace is searched by. It adds nothing if the password leaves no room at all.
func (o Options) appendPacket(b []byte, c capture) []byte {
	start, order := len(b), binary.BigEndian
	b = append(b, "HEP3\x00\x00"...)
	head := func(kind uint16, size int) []byte {
		return order.AppendUint16(order.AppendUint16(append(b, 0, 0), kind), uint16(chunkHead+size))
	}
	protocol := byte(protocolTCP)
	if c.protocol == transport.UDP {
		protocol = protocolUDP
	}
	from, to := c.source.Addr().As16(), c.destination.Addr().As16()
	family, sourceChunk, destinationChunk, skip := byte(familyIPv6), uint16(chunkSource6), uint16(chunkDestination6), 0
	if !c.source.Addr().Unmap().Is6() && !c.destination.Addr().Unmap().Is6() {
		family, sourceChunk, destinationChunk, skip = familyIPv4, chunkSource4, chunkDestination4, 12
	}
	b = append(head(chunkFamily, 1), family)
	b = append(head(chunkProtocol, 1), protocol)
	b = append(head(sourceChunk, 16-skip), from[skip:]...)
	b = append(head(destinationChunk, 16-skip), to[skip:]...)
	b = order.AppendUint16(head(chunkSourcePort, 2), c.source.Port())
	b = order.AppendUint16(head(chunkDestinationPort, 2), c.destination.Port())
	b = order.AppendUint32(head(chunkSeconds, 4), uint32(c.at.Unix()))
	b = order.AppendUint32(head(chunkMicroseconds, 4), uint32(c.at.Nanosecond()/1000))
	b = append(head(chunkPayloadType, 1), payloadSIP)
	b = order.AppendUint32(head(chunkCaptureID, 4), o.CaptureID)
	if o.Password != "" {
		b = append(head(chunkPassword, len(o.Password)), o.Password...)
	}
	size := min(len(c.sip), largestPacket-(len(b)-start)-chunkHead)
	if size < 0 {
		return b[:start]
	}
	b = append(head(chunkPayload, size), c.sip[:size]...)
	removeKeys(b[len(b)-size:], c.sip[:size])
	order.PutUint16(b[start+4:], uint16(len(b)-start))
	return b
}
