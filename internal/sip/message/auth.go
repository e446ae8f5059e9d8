package message

import (
	"slices"
	"strings"
)

// Auth is a challenge or credentials (RFC 3261 25.1).
type Auth struct {
	scheme string
	params []authParam
}

type authParam struct{ name, value string } // as written

// ParseAuth reads the value of Authorization or WWW-Authenticate. It is strict
// about quotes, so that no later reader can find a parameter that this one did not.
func ParseAuth(field string) (a Auth, ok bool) {
	const separators = ", \t"
	gap := strings.IndexAny(field+" ", separators)
	a.scheme, field = field[:gap], field[gap:]
	for field = strings.TrimLeft(field, separators); field != ""; field = strings.TrimLeft(field, separators) {
		name, rest, found := strings.Cut(field, "=")
		name, rest = trim(name), trim(rest)
		end := strings.IndexAny(rest+" ", separators)
		if strings.HasPrefix(rest, `"`) {
			end = closingQuote(rest) + 1
		}
		if !found || !isToken(name) || rest != "" && rest[0] == '"' && end == 0 || rest != "" && rest[0] != '"' && strings.ContainsAny(rest[:end], `";`) {
			return Auth{}, false
		}
		a.params, field = append(a.params, authParam{name, rest[:end]}), rest[end:]
	}
	return a, isToken(a.scheme)
}

func closingQuote(s string) int {
	for i := 1; i < len(s); i++ {
		switch s[i] {
		case '\\':
			i++
		case '"':
			return i
		}
	}
	return -1
}

// Count returns how often a parameter is given.
func (a Auth) Count(name string) (n int) {
	for _, p := range a.params {
		if strings.EqualFold(p.name, name) {
			n++
		}
	}
	return n
}

// Get returns the value of a parameter without its quotes, or "".
func (a Auth) Get(name string) string {
	for _, p := range a.params {
		if strings.EqualFold(p.name, name) {
			return strings.Trim(p.value, `"`)
		}
	}
	return ""
}

// Without returns a copy that lacks a parameter.
func (a Auth) Without(name string) Auth {
	a.params = slices.DeleteFunc(slices.Clone(a.params), func(p authParam) bool { return strings.EqualFold(p.name, name) })
	return a
}

// With returns a copy in which a parameter has this value alone, in quotes.
func (a Auth) With(name, value string) Auth {
	a = a.Without(name)
	a.params = append(a.params, authParam{name, `"` + value + `"`})
	return a
}

func (a Auth) String() string {
	params := make([]string, len(a.params))
	for i, p := range a.params {
		params[i] = p.name + "=" + p.value
	}
	return a.scheme + " " + strings.Join(params, ", ")
}
