package message

import (
	"errors"
	"slices"
	"strings"
	"testing"
)

const glanced = "INVITE urn:service:sos SIP/2.0\r\nv: SIP/2.0/UDP h;branch=z9hG4bK1\r\nSubject: unwanted\r\n To: <sip:x>;tag=no\r\nf: <sip:a@h>;tag=1\r\n" +
	"To:\r\n <urn:service:sos>\r\ni: 1\r\nCSeq: 1 INVITE\r\nl: 13\r\n\r\nTo: x;tag=1\r\n"

func TestStreamSkipsWhatIsNotAdmitted(t *testing.T) {
	s := Stream{Admit: func(head []byte) bool { return !strings.Contains(string(head), "unwanted") }}
	s.Write([]byte(glanced + strings.Replace(glanced, "unwanted", "welcome", 1)))
	if _, err := s.Next(); !errors.Is(err, ErrSkipped) {
		t.Fatalf("got %v", err)
	}
	if m, err := s.Next(); err != nil || len(m.Body) != 13 {
		t.Fatalf("the next gives %v", err)
	}
}

// A glance must agree with the parser, or an emergency call could be shed as an ordinary one.
func FuzzGlance(f *testing.F) {
	f.Add([]byte(glanced))
	f.Add([]byte("0\r\n \n")) // a field without a name
	f.Add([]byte(strings.Replace(glanced, "sos>", "sos>\r\n\t;TAG=2", 1)))
	f.Add([]byte(strings.Replace(glanced, "sos>", "sos>;tag=", 1)))
	f.Add([]byte(strings.Replace(glanced, "unwanted", "a\nTo: <sip:x>;tag=1\nm: <sip:x;sos>", 1)))
	f.Fuzz(func(t *testing.T, data []byte) {
		g := GlanceAt(data)
		brief, _ := Parse(Essentials(data))
		m, err := Parse(data)
		if err != nil || !m.IsRequest() {
			return
		}
		if g.Method != m.Method || g.URI != m.URI || g.InDialog != (m.ToTag != "") ||
			!slices.Equal(slices.Collect(GlanceValues(data, Contact)), slices.Collect(m.Values(Contact))) {
			t.Fatalf("%+v, but it parses as %+v", g, m)
		}
		if m.Flaw == "" && (brief == nil || brief.CallID != m.CallID || brief.Via != m.Via || brief.ToTag != m.ToTag) {
			t.Fatalf("its essentials are %+v, but it parses as %+v", brief, m)
		}
	})
}

func FuzzAuth(f *testing.F) {
	f.Add(`Digest username="a\"b", nonce = x,integrity-protected="yes"`)
	f.Fuzz(func(t *testing.T, field string) {
		if auth, ok := ParseAuth(field); ok {
			text := auth.With("integrity-protected", "no").String()
			again, ok := ParseAuth(text)
			if !ok || again.Count("integrity-protected") != 1 || again.Get("integrity-protected") != "no" || again.Get("username") != auth.Get("username") {
				t.Fatalf("%q is written as %q", field, text)
			}
		}
	})
}
