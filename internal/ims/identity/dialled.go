package identity

import (
	"errors"
	"slices"
	"strings"
)

// CountryCode is that of E.164, such as 44. The empty one is unknown.
type CountryCode string

// UnmarshalText implements encoding.TextUnmarshaler.
func (c *CountryCode) UnmarshalText(text []byte) error {
	code := strings.TrimPrefix(strings.TrimPrefix(string(text), "+"), "00")
	if len(text) > 0 && (!Digits(code, 1, 3) || code[0] == '0') {
		return errors.New("write the country's calling code, such as 44")
	}
	*c = CountryCode(code)
	return nil
}

// Dialled is a telephone number as somebody wrote it, without visual separators.
type Dialled struct {
	Digits string // with its plus sign, if it has one
	// Context is its phone-context, if that is a prefix such as +44 (RFC 3966 5.1.5).
	Context string
}

// Global returns the number, if it says by itself which country it is of.
func (d Dialled) Global() MSISDN {
	if d.Context == "" && !strings.HasPrefix(d.Digits, "+") && !strings.HasPrefix(d.Digits, "00") {
		return ""
	}
	if all := d.Readings(""); len(all) > 0 {
		return all[0]
	}
	return ""
}

// Readings returns the global numbers that it may stand for in a country, the likeliest first.
func (d Dialled) Readings(country CountryCode) (all []MSISDN) {
	add := func(digits string) {
		if number, err := ParseMSISDN(digits); err == nil && number[0] != '0' && !slices.Contains(all, number) {
			all = append(all, number)
		}
	}
	national := func(prefix, digits string) {
		if prefix == "" {
			return
		}
		if prefix == "39" { // Italy keeps its leading zero
			add(prefix + digits)
		}
		add(prefix + strings.TrimPrefix(digits, "0"))
	}
	prefix := string(country)
	if d.Context != "" {
		prefix = strings.TrimPrefix(d.Context, "+")
	}
	switch digits := d.Digits; {
	case strings.HasPrefix(digits, "+"):
		add(digits[1:])
		if rest, ok := strings.CutPrefix(digits[1:], prefix+"0"); ok && prefix != "" { // +44 (0)7700…
			add(prefix + rest)
		}
	case strings.HasPrefix(digits, "00"):
		add(digits[2:])
	case strings.HasPrefix(digits, "011") && prefix == "1":
		add(digits[3:])
	case d.Context != "":
		national(prefix, digits)
		add(digits)
	case strings.HasPrefix(digits, prefix): // it has lost its plus sign
		add(digits)
		national(prefix, digits)
	default:
		national(prefix, digits)
		add(digits)
	}
	return all
}

// Is reports whether it is one way to write a number. A national form is taken to be of that number's own country.
func (d Dialled) Is(number MSISDN) bool {
	const shortestNational = 7
	for length := range min(4, max(1, len(number)-shortestNational+1)) {
		if slices.Contains(d.Readings(CountryCode(number[:length])), number) {
			return true
		}
	}
	return false
}
