// Package message is a proxy's view of a SIP message. sipgo parses
// the header fields, all of them untyped so that they leave as they came; this
// package reads the few that routing needs.
package message

import (
	"cmp"
	"iter"
	"slices"
	"strconv"
	"strings"
)

// Method is a SIP method. Methods are case-sensitive (RFC 3261 7.1).
type Method string

// The methods that the P-CSCF treats specially.
const (
	ACK       Method = "ACK"
	BYE       Method = "BYE"
	CANCEL    Method = "CANCEL"
	INVITE    Method = "INVITE"
	MESSAGE   Method = "MESSAGE"
	NOTIFY    Method = "NOTIFY"
	PUBLISH   Method = "PUBLISH"
	OPTIONS   Method = "OPTIONS"
	PRACK     Method = "PRACK"
	REFER     Method = "REFER"
	REGISTER  Method = "REGISTER"
	SUBSCRIBE Method = "SUBSCRIBE"
	UPDATE    Method = "UPDATE"
)

// Message is a request or a response.
type Message struct {
	Method Method // for a response, that of its CSeq
	URI    string // the Request-URI, as written
	Status Status // zero for a request
	Phrase string
	Body   []byte

	// Read once, on arrival. Editing the fields does not change them.
	CallID  string
	FromTag string
	ToTag   string
	CSeq    uint32
	Via     Hop // the topmost

	// Flaw says what was cut from a damaged optional field, if anything was.
	// What is left is safe to forward.
	Flaw string

	fields []field
	ever   headerSet // that it has or once had. Most searches are for a field that is absent.
}

type field struct {
	header      Header
	name, value string // as written
}

func newField(h Header, value string) field { return field{h, h.String(), value} }

// IsRequest reports whether m is a request.
func (m *Message) IsRequest() bool { return m.Status == 0 }

// Clone returns a copy that can be edited. It shares the body.
func (m *Message) Clone() *Message {
	const room = 4 // for the fields that a proxy adds
	c := *m
	c.fields = append(make([]field, 0, len(m.fields)+room), m.fields...)
	return &c
}

// BodyAlone returns a copy with just the method, the CSeq and the body, which is cheap to keep.
func (m *Message) BodyAlone() *Message {
	c := &Message{Method: m.Method, CSeq: m.CSeq, Body: m.Body}
	if i := m.index(ContentType); i >= 0 {
		c.append(m.fields[i])
	}
	return c
}

func (m *Message) append(fields ...field) {
	for _, f := range fields {
		m.fields, m.ever = append(m.fields, f), m.ever.with(f.header)
	}
}

func (m *Message) insert(i int, h Header, value string) {
	m.fields, m.ever = slices.Insert(m.fields, i, newField(h, value)), m.ever.with(h)
}

// among returns the fields that a search for h must look at.
func (m *Message) among(h Header) []field {
	if !m.ever.has(h) {
		return nil
	}
	return m.fields
}

func (m *Message) index(h Header) int {
	for i := range m.among(h) {
		if m.fields[i].header == h {
			return i
		}
	}
	return -1
}

// Has reports whether the field is present.
func (m *Message) Has(h Header) bool { return m.index(h) >= 0 }

// Get returns the whole of the first such field, or "".
func (m *Message) Get(h Header) string {
	if i := m.index(h); i >= 0 {
		return m.fields[i].value
	}
	return ""
}

// First returns the first value of a comma-separated field, or "".
func (m *Message) First(h Header) string {
	for v := range m.Values(h) {
		return v
	}
	return ""
}

// Values yields each value of a comma-separated field, on one line or several.
func (m *Message) Values(h Header) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, f := range m.among(h) {
			if f.header != h {
				continue
			}
			for rest := f.value; rest != ""; {
				var v string
				v, rest = cutValue(rest)
				if v != "" && !yield(v) {
					return
				}
			}
		}
	}
}

// Lines yields the whole of each such field, for those whose commas separate no values.
func (m *Message) Lines(h Header) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, f := range m.among(h) {
			if f.header == h && !yield(f.value) {
				return
			}
		}
	}
}

// Lists reports whether a field such as Require has the token, in any case.
func (m *Message) Lists(h Header, token string) bool {
	for v := range m.Values(h) {
		if strings.EqualFold(v, token) {
			return true
		}
	}
	return false
}

// Add puts a field last, though ahead of a closing Content-Length.
func (m *Message) Add(h Header, value string) {
	i := len(m.fields)
	if i > 0 && m.fields[i-1].header == ContentLength {
		i--
	}
	m.insert(i, h, value)
}

// Push puts a value above all others of its field.
func (m *Message) Push(h Header, value string) {
	i := m.index(h)
	if i < 0 {
		m.Add(h, value)
		return
	}
	m.insert(i, h, value)
}

// Pop removes the first value of a field.
func (m *Message) Pop(h Header) { m.ReplaceFirst(h, "") }

// ReplaceFirst replaces the first value of a field; with "" it removes it.
func (m *Message) ReplaceFirst(h Header, value string) {
	i := m.index(h)
	if i < 0 {
		return
	}
	_, rest := cutValue(m.fields[i].value)
	if value != "" && rest != "" {
		value += ", "
	}
	value += rest
	if value == "" {
		m.fields = slices.Delete(m.fields, i, i+1)
		return
	}
	m.fields[i].value = value
}

// Set makes these the only values of a field, one to a line, where it stood.
func (m *Message) Set(h Header, values ...string) {
	i := m.index(h)
	m.Remove(h)
	for n, v := range values {
		if i < 0 {
			m.Add(h, v)
		} else {
			m.insert(i+n, h, v)
		}
	}
}

// Remove deletes every line of these fields.
func (m *Message) Remove(headers ...Header) {
	var set headerSet
	for _, h := range headers {
		set = set.with(h)
	}
	if m.ever&set != 0 {
		m.fields = slices.DeleteFunc(m.fields, func(f field) bool { return set.has(f.header) })
	}
}

// RemoveValues deletes the values that match. If none does, the field stays as written.
func (m *Message) RemoveValues(h Header, match func(string) bool) {
	for v := range m.Values(h) {
		if match(v) {
			m.Set(h, slices.DeleteFunc(slices.Collect(m.Values(h)), match)...)
			return
		}
	}
}

// SetBody replaces the body.
func (m *Message) SetBody(contentType string, body []byte) {
	m.Body = body
	m.Set(ContentType, contentType)
	m.Set(ContentLength, strconv.Itoa(len(body)))
}

// Len returns the size of the message on the wire.
func (m *Message) Len() int {
	n := len(m.Method) + len(m.URI) + len("  SIP/2.0\r\n")
	if !m.IsRequest() {
		n = len("SIP/2.0 200 \r\n") + len(m.Phrase)
	}
	for _, f := range m.fields {
		n += len(f.name) + len(f.value) + len(": \r\n")
	}
	return n + len("\r\n") + len(m.Body)
}

// Bytes returns the message as it goes on the wire.
func (m *Message) Bytes() []byte {
	b := make([]byte, 0, m.Len())
	if m.IsRequest() {
		b = appendAll(b, string(m.Method), " ", m.URI, " SIP/2.0\r\n")
	} else {
		b = strconv.AppendInt(append(b, "SIP/2.0 "...), int64(m.Status), 10)
		b = appendAll(b, " ", m.Phrase, "\r\n")
	}
	for _, f := range m.fields {
		b = append(append(b, f.name...), ':', ' ')
		b = append(append(b, f.value...), '\r', '\n')
	}
	return append(append(b, '\r', '\n'), m.Body...)
}

func appendAll(b []byte, texts ...string) []byte {
	for _, text := range texts {
		b = append(b, text...)
	}
	return b
}

// RemoveMentions deletes the values that have a lower-case word in any case.
// It searches the text, not the parameters: odd quoting must not hide the word.
func (m *Message) RemoveMentions(h Header, word string) {
	m.RemoveValues(h, func(value string) bool { return Mentions(value, word) })
}

// Mentions finds a lower-case word in any case.
func Mentions(text, word string) bool {
	for i := 0; i+len(word) <= len(text); i++ {
		if text[i]|0x20 == word[0] && strings.EqualFold(text[i:i+len(word)], word) {
			return true
		}
	}
	return false
}

// Registering returns the Contact value that a REGISTER is about, among those that match:
// the first that it does not remove, else the first. A phone may remove its old one in the same request.
func (m *Message) Registering(match func(contact string) bool) (found string) {
	for contact := range m.Values(Contact) {
		if !match(contact) {
			continue
		}
		if cmp.Or(ParseAddress(contact).Params.Get("expires"), m.Get(Expires)) != "0" {
			return contact
		}
		found = cmp.Or(found, contact)
	}
	return found
}
