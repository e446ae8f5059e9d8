package media

import (
	"math"
	"net/netip"
	"strconv"
	"strings"
)

const (
	maxLines     = 16 // m-lines
	maxCodecData = 2048
)

// line is one media description (RFC 8866 5.14), with what it inherits from the session.
type line struct {
	kind, protocol  string
	addr            netip.Addr // not valid if it is a name
	port            uint16
	rtcpAddr        netip.Addr
	rtcpPort        uint16
	mux             bool
	sends, receives bool
	bandwidth       uint32 // b=AS, in bit/s
	rs, rr          *uint32
	codec           []string // its lines, for Codec-Data
}

// scan reads the few fields that a bearer depends on. It takes them in any
// order and passes over the rest, since phones break most rules of SDP's grammar.
func scan(sdp []byte) (lines []line) {
	session := line{sends: true, receives: true}
	current := &session
	for text := range strings.Lines(string(sdp)) {
		text = strings.Trim(text, "\r\n\t \x00")
		field, value, _ := strings.Cut(text, "=")
		switch field {
		case "m":
			if len(lines) == maxLines {
				return lines
			}
			lines = append(lines, session)
			current = &lines[len(lines)-1]
			current.codec = append(make([]string, 0, 16), text)
			current.readMedia(value)
		case "c":
			current.addr = address(value)
		case "a", "b":
			if !current.read(field, value) && current != &session {
				current.codec = append(current.codec, text)
			}
		}
	}
	return lines
}

// readMedia leaves the port zero if it cannot be read, which makes the line a declined one.
func (l *line) readMedia(value string) {
	if words := strings.Fields(value); len(words) >= 3 {
		l.kind, l.port, l.protocol = strings.ToLower(words[0]), port(words[1]), strings.ToUpper(words[2])
	}
}

// read reports whether an a-line or b-line has an AVP of its own, and so stays out of Codec-Data (TS 29.214 5.3.7).
func (l *line) read(field, value string) bool {
	name, rest, _ := strings.Cut(value, ":")
	name = strings.ToLower(strings.TrimSpace(name))
	switch field + name {
	case "asendrecv", "asendonly", "arecvonly", "ainactive":
		l.sends, l.receives = strings.HasPrefix(name, "send"), strings.Contains(name, "recv")
	case "bas":
		if rate := bitRate(rest, 1000); rate != nil {
			l.bandwidth = *rate
		}
	case "brs":
		l.rs = bitRate(rest, 1)
	case "brr":
		l.rr = bitRate(rest, 1)
	case "artcp": // RFC 3605
		number, addr, _ := strings.Cut(strings.TrimSpace(rest), " ")
		l.rtcpPort, l.rtcpAddr = port(number), address(addr)
		return false
	case "artcp-mux":
		l.mux = true
		return false
	default:
		return name == "crypto" || name == "key-mgmt" || name == "ice-pwd" // the PCRF has no need of keys
	}
	return true
}

func port(s string) uint16 {
	s, _, _ = strings.Cut(s, "/")
	n, err := strconv.ParseUint(s, 10, 16)
	if err != nil {
		return 0
	}
	return uint16(n)
}

// address reads "IN IP4 192.0.2.1".
func address(value string) netip.Addr {
	text, _, _ := strings.Cut(value[strings.LastIndexAny(value, " \t")+1:], "/")
	addr, _ := netip.ParseAddr(strings.Trim(text, "[]"))
	return addr.Unmap().WithZone("")
}

func bitRate(s string, unit float64) *uint32 {
	n, err := strconv.ParseFloat(strings.TrimSpace(s), 64)
	if err != nil || n < 0 || math.IsNaN(n) {
		return nil
	}
	return new(uint32(min(math.Ceil(n*unit), math.MaxUint32)))
}

// codecData returns a Codec-Data value: printable lines only, and a bounded number of them.
func (l *line) codecData(heading string) string {
	var data strings.Builder
	data.Grow(512)
	data.WriteString(heading)
	for _, text := range l.codec {
		if data.Len()+len(text) < maxCodecData && !strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' }) {
			data.WriteString(text)
			data.WriteByte('\n')
		}
	}
	return data.String()
}
