package message

import (
	"bytes"
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/emiago/sipgo/sip"
)

// Limits on a message. Real phones stay under 4 kB and 40 fields.
const (
	MaxSize   = 65535
	MaxFields = 256
)

// ErrGarbage is the error for bytes that are not a SIP message at all.
var ErrGarbage = errors.New("not a SIP message")

// MalformedError is the error for a SIP message that cannot be used. It comes with
// as much of the message as could be read, for the sake of an answer.
type MalformedError struct {
	Status Status
	Cause  string // never quotes the message
}

func (e *MalformedError) Error() string { return e.Cause }

func badRequest(cause string) error { return &MalformedError{BadRequest, cause} }

// Answerable reports whether a response to m can be addressed and is allowed.
func (m *Message) Answerable() bool {
	return m != nil && m.IsRequest() && m.Method != ACK && m.Via.Host != ""
}

var (
	crlf      = []byte("\r\n")
	endOfHead = []byte("\r\n\r\n")

	// No typed headers: sipgo would rewrite them, and fail the message on one that it dislikes.
	untyped sip.HeadersParser
)

// Parse reads the message in a datagram, and keeps no reference to it.
func Parse(datagram []byte) (*Message, error) {
	datagram = bytes.TrimLeft(datagram, "\r\n")
	end := bytes.Index(datagram, endOfHead)
	if end < 0 {
		m, _, err := parseHead(append(bytes.Clone(bytes.TrimRight(datagram, "\r\n")), endOfHead...))
		if err == nil {
			err = badRequest("no empty line after the headers")
		}
		return m, err
	}
	head, body := datagram[:end+len(endOfHead)], datagram[end+len(endOfHead):]
	m, length, err := parseHead(head)
	switch {
	case err != nil:
		return m, err
	case length > len(body):
		return m, badRequest("body shorter than Content-Length")
	case length < 0:
		// RFC 3261 18.3. The next hop may be a stream, which needs the field.
		length = len(body)
		m.Add(ContentLength, strconv.Itoa(length))
	}
	m.Body = bytes.Clone(body[:length])
	return m, nil
}

// parseHead reads everything up to and including the empty line. length is
// the Content-Length, or -1 if there is none to be trusted.
func parseHead(head []byte) (m *Message, length int, err error) {
	line, rest, _ := bytes.Cut(head, crlf)
	m, lineErr := parseStartLine(string(line))
	if m == nil {
		return nil, -1, ErrGarbage
	}
	fieldsErr := m.parseFields(rest)
	length, lengthErr := m.contentLength()
	for _, err := range [...]error{lineErr, fieldsErr, m.readEssentials(), lengthErr} {
		if err != nil {
			return m, length, err
		}
	}
	return m, length, nil
}

// parseStartLine does not use sipgo's reading, which rewrites the method and the Request-URI.
func parseStartLine(line string) (*Message, error) {
	const version = "SIP/2.0"
	first, rest, _ := strings.Cut(trim(line), " ")
	if strings.EqualFold(first, version) {
		code, phrase, _ := strings.Cut(rest, " ")
		status, err := strconv.Atoi(code)
		if err != nil || status < 100 || status > 699 || strings.ContainsAny(phrase, "\r\n") {
			return nil, ErrGarbage
		}
		return &Message{Status: Status(status), Phrase: phrase}, nil
	}
	gap := strings.LastIndexByte(rest, ' ')
	if !isToken(first) || !strings.HasPrefix(strings.ToUpper(rest[gap+1:]), "SIP/") {
		return nil, ErrGarbage
	}
	m := &Message{Method: Method(first), URI: trim(rest[:gap+1])}
	if !strings.EqualFold(rest[gap+1:], version) {
		return m, &MalformedError{VersionNotSupported, "only SIP/2.0 is spoken"}
	}
	if _, ok := ParseURI(m.URI); !ok {
		urn := unwrapURN(m.URI)
		if urn == "" {
			return m, badRequest("bad Request-URI")
		}
		m.URI, m.Flaw = urn, "bad Request-URI"
	}
	return m, nil
}

// unwrapURN returns the URN that a stack has put in angle brackets or behind a SIP scheme, or "".
func unwrapURN(text string) string {
	text = strings.TrimSuffix(strings.TrimPrefix(text, "<"), ">")
	if scheme, rest, _ := strings.Cut(text, ":"); (URI{Scheme: strings.ToLower(scheme)}).IsSIP() {
		text = rest
	}
	if uri, _ := ParseURI(text); uri.Scheme != "urn" {
		return ""
	}
	return text
}

// parseFields fills m.fields from the lines of a head, up to and including the empty one.
func (m *Message) parseFields(lines []byte) (err error) {
	const room = 2 // for the fields that a proxy adds to a response
	m.fields = make([]field, 0, min(bytes.Count(lines, crlf[1:])-1, MaxFields)+room)
	for len(lines) > len(crlf) {
		var line []byte
		var cut bool
		line, lines, cut = nextField(lines)
		f, flaw := plainField(line), ""
		if f.header == Other {
			f, flaw = anyField(line)
		}
		switch {
		case flaw != "":
			m.Flaw = flaw
		case len(m.fields) == MaxFields:
			return &MalformedError{MessageTooLarge, "too many headers"}
		default:
			m.append(f)
			if cut {
				m.Flaw = "bare line break in a header"
				if f.header.essential() {
					err = badRequest("bare line break in " + f.header.String())
				}
			}
		}
	}
	return err
}

// plainField reads a known field that is spelt as the standard spells it, which spares two allocations of three.
func plainField(line []byte) field {
	colon := bytes.IndexByte(line, ':')
	if colon <= 1 || colon >= len(headersByLength) {
		return field{}
	}
	for _, h := range headersByLength[colon] {
		if name := h.String(); name[0] == line[0] && name == string(line[:colon]) {
			return field{h, name, trimmed(line[colon+1:])}
		}
	}
	return field{}
}

func anyField(line []byte) (f field, flaw string) {
	var scratch [1]sip.Header
	parsed, err := untyped.ParseHeader(scratch[:0], line)
	switch {
	case err != nil || line[0] == ' ' || line[0] == '\t':
		return field{}, "header line without a colon"
	case !isToken(parsed[0].Name()):
		return field{}, "header name is not a token"
	}
	_, value, _ := bytes.Cut(line, []byte(":"))
	return field{headerNamed(parsed[0].Name()), parsed[0].Name(), trimmed(value)}, ""
}

// trimmed trims only SIP's own white space. sipgo would trim a no-break space too, which belongs to the value.
func trimmed(text []byte) string {
	for len(text) > 0 && (text[0] == ' ' || text[0] == '\t') {
		text = text[1:]
	}
	return trim(string(text))
}

// nextField unfolds the first field. It cuts off what follows a bare CR or LF:
// a laxer parser downstream would take that text for a header of its own.
func nextField(lines []byte) (unfolded, rest []byte, cut bool) {
	// Nearly every field is one clean line.
	if end := bytes.IndexByte(lines, '\r'); end > 0 && bytes.IndexByte(lines, '\n') == end+1 && len(lines) > end+2 && lines[end+2] != ' ' && lines[end+2] != '\t' {
		return lines[:end], lines[end+2:], false
	}
	for first := true; first || len(lines) > 0 && (lines[0] == ' ' || lines[0] == '\t'); first = false {
		var line []byte
		line, lines, _ = bytes.Cut(lines, crlf)
		if cut {
			continue
		}
		for _, c := range crlf {
			if i := bytes.IndexByte(line, c); i >= 0 {
				line, cut = line[:i], true
			}
		}
		if first {
			unfolded = slices.Clip(bytes.TrimRight(line, " \t")) // so that a fold is added to a copy
		} else {
			unfolded = append(append(unfolded, ' '), bytes.Trim(line, " \t")...)
		}
	}
	return unfolded, lines, cut
}

func (m *Message) contentLength() (int, error) {
	length := -1
	for _, f := range m.fields {
		if f.header != ContentLength {
			continue
		}
		n, err := strconv.ParseUint(f.value, 10, 31)
		if err != nil || (length >= 0 && int(n) != length) {
			return -1, badRequest("bad Content-Length")
		}
		length = int(n)
	}
	return length, nil
}

// readEssentials reads and checks the fields that every message has (RFC 3261 8.1.1).
func (m *Message) readEssentials() error {
	via, _ := cutValue(m.Get(Via))
	m.Via, _ = parseHop(via)
	m.CallID = m.Get(CallID)
	from, to := ParseAddress(m.Get(From)), ParseAddress(m.Get(To))
	m.FromTag, m.ToTag = from.Params.Get("tag"), to.Params.Get("tag")

	var count [headerCount]int
	for _, f := range m.fields {
		count[f.header]++
	}
	for _, h := range [...]Header{From, To, CallID, CSeq, MaxForwards} {
		if count[h] > 1 {
			return badRequest("more than one " + h.String())
		}
		if count[h] == 0 && h != MaxForwards {
			return badRequest("missing " + h.String())
		}
	}
	switch {
	case m.Via.Host == "":
		return badRequest("missing or bad Via")
	case m.CallID == "":
		return badRequest("bad Call-ID")
	case from.URI == "":
		return badRequest("bad From")
	case to.URI == "":
		return badRequest("bad To")
	}
	if count[MaxForwards] == 1 {
		if _, err := strconv.ParseUint(m.Get(MaxForwards), 10, 31); err != nil {
			return badRequest("bad Max-Forwards")
		}
	}
	return m.readCSeq()
}

func (m *Message) readCSeq() error {
	value := m.Get(CSeq)
	gap := max(strings.IndexAny(value, " \t"), 0)
	n, err := strconv.ParseUint(value[:gap], 10, 32)
	method := Method(trim(value[gap:]))
	if err != nil || !isToken(string(method)) {
		return badRequest("bad CSeq")
	}
	if m.IsRequest() && method != m.Method {
		return badRequest("CSeq names another method")
	}
	m.CSeq, m.Method = uint32(n), method
	return nil
}
