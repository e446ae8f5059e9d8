//go:build peers

package test

import (
	"encoding/base64"
	order "encoding/binary"
	"encoding/hex"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
)

// hss answers Cx (TS 29.229) for every user of home.test, each with the same MILENAGE vector.
type hss struct {
	port    int
	numbers map[string]string // by user
	peers   atomic.Int32
}

const (
	cx, tgpp = 16777216, 10415
	// RAND and AUTN, to go with ck, ik and res.
	challenge = "wA1gMQPc7lLER4EZSUIC6Dn5bNmAD68XXfWzGAfiWLA="
)

func avp(code uint32, parts ...string) string {
	head, data := order.BigEndian.AppendUint32(nil, code), strings.Join(parts, "")
	if code >= 600 {
		head = order.BigEndian.AppendUint32(order.BigEndian.AppendUint32(head, 0xc0<<24|uint32(12+len(data))), tgpp)
	} else {
		head = order.BigEndian.AppendUint32(head, 0x40<<24|uint32(8+len(data)))
	}
	return string(head) + data + strings.Repeat("\x00", -len(data)&3)
}

func unsigned(n uint32) string { return string(order.BigEndian.AppendUint32(nil, n)) }

func valueOf(avps []byte, code uint32) string {
	for len(avps) >= 12 {
		length, start := int(order.BigEndian.Uint32(avps[4:])&0xffffff), 8+4*int(avps[4]>>7)
		if order.BigEndian.Uint32(avps) == code {
			return string(avps[start:length])
		}
		avps = avps[(length+3)&^3:]
	}
	return ""
}

func (s *site) startHSS(port int, numbers map[string]string) *hss {
	h, listener := &hss{port: port, numbers: numbers}, must(net.Listen("tcp", fmt.Sprint("127.0.0.1:", port)))
	s.t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go h.serve(conn)
		}
	}()
	return h
}

func (h *hss) serve(conn net.Conn) {
	defer conn.Close()
	var open sync.Once
	for head := make([]byte, 20); ; {
		if _, err := io.ReadFull(conn, head); err != nil {
			return
		}
		avps := make([]byte, order.BigEndian.Uint32(head)&0xffffff-20)
		if _, err := io.ReadFull(conn, avps); err != nil {
			return
		}
		command := order.BigEndian.Uint32(head[4:]) & 0xffffff
		answer := h.answer(command, avps)
		order.BigEndian.PutUint32(head, 1<<24|uint32(20+len(answer)))
		head[4] &^= 0x80
		_, _ = conn.Write(slices.Concat(head, []byte(answer)))
		if command == 280 { // only a peer that is open sends a watchdog
			open.Do(func() { h.peers.Add(1) })
		}
	}
}

func (h *hss) answer(command uint32, request []byte) string {
	application := avp(260, avp(266, unsigned(tgpp)), avp(258, unsigned(cx)))
	answer := avp(268, unsigned(2001)) + avp(264, "localhost") + avp(296, "home.test")
	if session := valueOf(request, 263); session != "" {
		answer = avp(263, session) + application + avp(277, unsigned(1)) + answer
	}
	private, public := valueOf(request, 1), valueOf(request, 601)
	switch command {
	case 257:
		return answer + avp(257, "\x00\x01\x7f\x00\x00\x01") + avp(266, unsigned(tgpp)) + avp(269, "HSS") + avp(265, unsigned(tgpp)) + application
	case 300, 302: // User-Authorization and Location-Info
		return answer + avp(602, "sip:127.0.0.5:5060")
	case 301: // Server-Assignment
		user, _, _ := strings.Cut(strings.TrimPrefix(public, "sip:"), "@")
		identity := func(uri string) string {
			return "<PublicIdentity><BarringIndication>0</BarringIndication><Identity>" + uri + "</Identity></PublicIdentity>"
		}
		return answer + avp(1, private) + avp(606, "<IMSSubscription><PrivateID>"+user+"@home.test</PrivateID><ServiceProfile>"+
			identity("sip:"+user+"@home.test")+identity("tel:"+h.numbers[user])+"</ServiceProfile></IMSSubscription>")
	case 303: // Multimedia-Auth
		return answer + avp(1, private) + avp(601, public) + avp(607, unsigned(1)) + avp(612, avp(613, unsigned(1)), avp(608, "Digest-AKAv1-MD5"),
			avp(609, string(must(base64.StdEncoding.DecodeString(challenge)))), avp(610, res), avp(625, unhex(ck)), avp(626, unhex(ik)))
	}
	return answer
}

func unhex(text string) string { return string(must(hex.DecodeString(text))) }
