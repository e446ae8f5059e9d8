package message

import (
	"net/netip"
	"strconv"
	"strings"
)

// Hop is one Via value (RFC 3261 20.42).
type Hop struct {
	Host   string
	Port   uint16 // the default port if none is written
	Branch string
	Params Params
}

func parseHop(value string) (Hop, bool) {
	head, params := cutBare(value, ';')
	_, head, _ = strings.Cut(head, "/")
	_, head, _ = strings.Cut(head, "/")
	head = trim(head)
	gap := strings.IndexAny(head, " \t")
	if gap < 0 {
		return Hop{}, false
	}
	host, port, ok := splitHostPort(trim(head[gap:]))
	if !ok {
		return Hop{}, false
	}
	if port == 0 && strings.EqualFold(head[:gap], "TLS") {
		port = DefaultPort + 1
	}
	return Hop{Host: host, Port: portOrDefault(port), Branch: Params(params).Get("branch"), Params: Params(params)}, true
}

// PushVia puts a Via at the very top.
func (m *Message) PushVia(value string) {
	m.insert(0, Via, value)
}

// StampVia records in the top Via where the request really came from
// (RFC 3261 18.2.1, RFC 3581), in place of anything the sender claimed.
func (m *Message) StampVia(source netip.AddrPort) {
	rport := m.Via.Params.Has("rport")
	if !rport && !m.Via.Params.Has("received") {
		if addr, _ := hostAddr(m.Via.Host); addr == source.Addr() {
			return
		}
	}
	via := appendWithout(make([]byte, 0, 256), m.First(Via), "received", "rport")
	via = source.Addr().WithZone("").AppendTo(append(via, ";received="...))
	if rport {
		via = strconv.AppendUint(append(via, ";rport="...), uint64(source.Port()), 10)
	}
	m.ReplaceFirst(Via, string(via))
}
