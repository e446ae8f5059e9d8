package hep

import (
	"bytes"
	"regexp"
)

const filler = 'X'

var (
	// Each ends where a secret starts.
	digestSecret = regexp.MustCompile(`(?i)[\s,;:"](?:ck|ik|response|auts)\s*=\s*`)
	inlineKey    = regexp.MustCompile(`(?i)inline:\s*`)
	keyLine      = regexp.MustCompile(`(?i)^(?:a=ice-pwd:|a=key-mgmt:\s*(?:\w+ )?|k=(?:clear:|base64:|uri:)?)`)
)

// WithoutKeys returns a copy of a SIP message with its secrets overwritten.
func WithoutKeys(sip []byte) []byte {
	clean := bytes.Clone(sip)
	removeKeys(clean, sip)
	return clean
}

// removeKeys overwrites the secrets in dst, a copy of the message src, and changes no length. It
// parses no SIP, so that a malformed message, a multipart body and a message/sipfrag are covered alike.
func removeKeys(dst, src []byte) {
	for start := 0; start < len(src); {
		end := endOfLine(src, start)
		switch line := bytes.TrimLeft(src[start:end], " \t"); {
		case startsWith(line, "WWW-Authenticate", "Proxy-Authenticate", "Authorization", "Proxy-Authorization"):
			for end < len(src) && (src[end] == ' ' || src[end] == '\t') { // folded (RFC 3261 7.3.1)
				end = endOfLine(src, end)
			}
			removeAfter(digestSecret, dst[start:end], src[start:end], ", \t\r\n")
		case startsWith(line, "a=crypto"): // RFC 4568 6.1: the lifetime and index after the key are no secret
			removeAfter(inlineKey, dst[start:end], src[start:end], "|; \t\r\n")
		case startsWith(line, "a=ice-pwd", "a=key-mgmt", "k="):
			removeAfter(keyLine, dst[end-len(line):end], line, "\r\n")
		}
		start = end
	}
}

// removeAfter overwrites the value after each match: a quoted string, or else up to one of the stops. It reads
// only src, so that text which merely looks like a parameter cannot hide the real one behind it.
func removeAfter(name *regexp.Regexp, dst, src []byte, stops string) {
	done := 0 // the end of the last unquoted value, which keeps the work linear
	for _, match := range name.FindAllIndex(src, -1) {
		i := match[1]
		quoted := i < len(src) && src[i] == '"'
		if quoted {
			i++
		} else {
			i = max(i, done)
		}
		for escaped := false; i < len(src); i++ {
			c := src[i]
			if quoted && c == '"' && !escaped || !quoted && bytes.IndexByte([]byte(stops), c) >= 0 {
				break
			}
			escaped = c == '\\' && !escaped
			if c != '\r' && c != '\n' && (src[i-1] != '\n' || c != ' ' && c != '\t') {
				dst[i] = filler
			}
		}
		if !quoted {
			done = i
		}
	}
}

// endOfLine returns where the next line starts. A bare CR or LF ends a line too.
func endOfLine(b []byte, from int) int {
	i := bytes.IndexAny(b[from:], "\r\n")
	if i < 0 {
		return len(b)
	}
	i += from
	if bytes.HasPrefix(b[i:], []byte("\r\n")) {
		i++
	}
	return i + 1
}

func startsWith(line []byte, prefixes ...string) bool {
	for _, p := range prefixes {
		if len(line) >= len(p) && bytes.EqualFold(line[:len(p)], []byte(p)) {
			return true
		}
	}
	return false
}
