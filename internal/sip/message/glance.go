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
	line, fields := cutStartLine(data)
	if len(line) >= 4 && bytes.EqualFold(line[:4], []byte("SIP/")) {
		return g
	}
	if m, _ := parseStartLine(string(line)); m != nil {
		g.Method, g.URI = m.Method, m.URI
	}
	for h, field := range eachField(fields) {
		if h == To {
			g.InDialog = ParseAddress(valueOf(field)).Params.Get("tag") != ""
			break
		}
	}
	return g
}

// GlanceValues is Message.Values for a head that has not been parsed.
func GlanceValues(data []byte, wanted Header) iter.Seq[string] {
	return func(yield func(string) bool) {
		_, fields := cutStartLine(data)
		for h, field := range eachField(fields) {
			if h != wanted {
				continue
			}
			for rest := valueOf(field); rest != ""; {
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
	line, fields := cutStartLine(data)
	head := append(append(make([]byte, 0, 512), line...), crlf...)
	for h, field := range eachField(fields) {
		if h.essential() {
			head = append(append(head, field...), crlf...)
		}
	}
	return append(head, crlf...)
}

func cutStartLine(data []byte) (line, fields []byte) {
	line, fields, _ = bytes.Cut(bytes.TrimLeft(data, "\r\n"), crlf)
	return line, fields
}

// eachField yields each field up to the empty line, unfolded. It cuts them as the parser does, so that the two agree.
func eachField(fields []byte) iter.Seq2[Header, []byte] {
	return func(yield func(Header, []byte) bool) {
		for len(fields) > 0 && !bytes.HasPrefix(fields, crlf) {
			var field []byte
			field, fields, _ = nextField(fields)
			name, _, found := bytes.Cut(field, []byte(":"))
			if found && field[0] != ' ' && field[0] != '\t' && !yield(headerNamed(string(bytes.TrimSpace(name))), field) {
				return
			}
		}
	}
}

func valueOf(field []byte) string {
	_, value, _ := bytes.Cut(field, []byte(":"))
	return string(bytes.TrimSpace(value))
}
