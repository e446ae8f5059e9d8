package message

import (
	"iter"
	"slices"
	"strings"
)

var tokenChars = func() (set [256]bool) {
	for _, c := range "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-.!%*_+`'~" {
		set[c] = true
	}
	return set
}()

// isToken reports whether s is a token (RFC 3261 25.1).
func isToken(s string) bool {
	for i := range len(s) {
		if !tokenChars[s[i]] {
			return false
		}
	}
	return s != ""
}

func trim(s string) string {
	for s != "" && (s[0] == ' ' || s[0] == '\t') {
		s = s[1:]
	}
	for s != "" && (s[len(s)-1] == ' ' || s[len(s)-1] == '\t') {
		s = s[:len(s)-1]
	}
	return s
}

// indexBare finds sep outside quoted strings and angle brackets.
func indexBare(s string, sep byte) int {
	first := strings.IndexByte(s, sep)
	if first <= 0 || strings.IndexByte(s[:first], '<') < 0 && strings.IndexByte(s[:first], '"') < 0 {
		return first
	}
	quoted := false
	for i := 0; i < len(s); i++ {
		switch c := s[i]; {
		case quoted && c == '\\':
			i++
		case quoted:
			quoted = c != '"'
		case c == sep:
			return i
		case c == '<':
			length := strings.IndexByte(s[i:], '>')
			if length < 0 {
				return -1
			}
			i += length
		default:
			quoted = c == '"'
		}
	}
	return -1
}

func cutBare(s string, sep byte) (before, after string) {
	if i := indexBare(s, sep); i >= 0 {
		return trim(s[:i]), trim(s[i+1:])
	}
	return trim(s), ""
}

// cutValue splits the first value off a comma-separated list.
func cutValue(list string) (value, rest string) { return cutBare(list, ',') }

// Params is a semicolon-separated parameter list, as written.
type Params string

// next splits the first parameter off the list.
func (p Params) next() (name, value string, rest Params) {
	param, after := cutBare(string(p), ';')
	name, value, _ = strings.Cut(param, "=")
	return trim(name), trim(value), Params(after)
}

// All yields the name and value of each parameter.
func (p Params) All() iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		for p != "" {
			var name, value string
			name, value, p = p.next()
			if name != "" && !yield(name, value) {
				return
			}
		}
	}
}

// Lookup finds a parameter by name, in any case. Quotes stay on its value.
func (p Params) Lookup(name string) (string, bool) {
	for p != "" {
		var n, v string
		n, v, p = p.next()
		if strings.EqualFold(n, name) {
			return v, true
		}
	}
	return "", false
}

// Get returns the value of a parameter, or "".
func (p Params) Get(name string) string {
	v, _ := p.Lookup(name)
	return v
}

// Has reports whether a parameter is present.
func (p Params) Has(name string) bool {
	_, ok := p.Lookup(name)
	return ok
}

// Without returns a field value with the named parameter left out.
func Without(value, name string) string { return string(appendWithout(nil, value, name)) }

func appendWithout(b []byte, value string, names ...string) []byte {
	head, rest := cutBare(value, ';')
	for b = append(b, head...); rest != ""; {
		var param string
		param, rest = cutBare(rest, ';')
		if n, _, _ := Params(param).next(); n != "" && !slices.ContainsFunc(names, func(name string) bool { return strings.EqualFold(n, name) }) {
			b = append(append(b, ';'), param...)
		}
	}
	return b
}

// Address is a value of From, To, Contact, Route and their like (RFC 3261 20.10).
type Address struct {
	URI    string
	Params Params // of the field, not of the URI
}

// ParseAddress splits a value. If that is impossible, the URI is empty.
func ParseAddress(value string) Address {
	open := indexBare(value, '<')
	if semi := indexBare(value, ';'); open < 0 || (semi >= 0 && semi < open && strings.Contains(value[:semi], ":")) {
		uri, params := cutBare(value, ';')
		if !strings.ContainsAny(uri, `"<`) {
			return Address{URI: uri, Params: Params(params)}
		}
		// A display name with a stray quote must not hide the address.
		open = strings.IndexByte(value, '<')
		if open < 0 {
			return Address{}
		}
	}
	uri, params, closed := strings.Cut(value[open+1:], ">")
	if !closed {
		return Address{}
	}
	return Address{URI: trim(uri), Params: Params(params)}
}
