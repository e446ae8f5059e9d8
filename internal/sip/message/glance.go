package message

import (
	"bytes"
	"iter"
)

// Glance is what can be told of a message without parsing it.
type Glance struct {
	Method   Method // empty for a response
	URI      string
	InDialog bool
}

// GlanceAt reads the start line and the To tag of a message. Of garbage it says nothing useful, and does no harm.
func GlanceAt(data []byte) (g Glance) {
	line, _, _ := bytes.Cut(bytes.TrimLeft(data, "\r\n"), crlf)
	if len(line) >= 4 && bytes.EqualFold(line[:4], []byte("SIP/")) {
		return g
	}
	if m, _ := parseStartLine(string(line)); m != nil {
		g.Method, g.URI = m.Method, m.URI
	}
	for to := range GlanceFor(data, To) {
		g.InDialog = ParseAddress(to).Params.Get("tag") != ""
		break
	}
	return g
}

// GlanceFor yields the whole of each such field in a head. It cuts the fields as the parser does, so that the two agree.
func GlanceFor(data []byte, h Header) iter.Seq[string] {
	return func(yield func(string) bool) {
		_, lines, _ := bytes.Cut(bytes.TrimLeft(data, "\r\n"), crlf)
		for len(lines) > 0 && !bytes.HasPrefix(lines, crlf) {
			var line []byte
			line, lines, _ = nextField(lines)
			name, value, found := bytes.Cut(line, []byte(":"))
			if !found || line[0] == ' ' || line[0] == '\t' || headerNamed(string(bytes.TrimSpace(name))) != h {
				continue
			}
			if !yield(string(bytes.TrimSpace(value))) {
				return
			}
		}
	}
}

// GlanceValues is Message.Values for a head that has not been parsed.
func GlanceValues(data []byte, h Header) iter.Seq[string] {
	return func(yield func(string) bool) {
		for rest := range GlanceFor(data, h) {
			for rest != "" {
				var value string
				value, rest = cutValue(rest)
				if value != "" && !yield(value) {
					return
				}
			}
		}
	}
}

// Essentials returns a head with just the fields that it takes to frame and answer the message.
func Essentials(data []byte) []byte {
	line, fields, _ := bytes.Cut(bytes.TrimLeft(data, "\r\n"), crlf)
	head := append(append(make([]byte, 0, 512), line...), crlf...)
	eachField(fields, func(h Header, field []byte) bool {
		if h.essential() {
			head = append(head, field...)
		}
		return true
	})
	return append(head, crlf...)
}

// eachField yields each field up to the empty line, with its folds and its CRLF.
func eachField(fields []byte, yield func(Header, []byte) bool) {
	for end := 0; end < len(fields) && !bytes.HasPrefix(fields, crlf); {
		i := bytes.IndexByte(fields[end:], '\n')
		if i < 0 {
			return
		}
		if end += i + 1; end < len(fields) && (fields[end] == ' ' || fields[end] == '\t') {
			continue
		}
		name, _, _ := bytes.Cut(fields[:end], []byte(":"))
		if !yield(headerNamed(string(bytes.TrimSpace(name))), fields[:end]) {
			return
		}
		fields, end = fields[end:], 0
	}
}
