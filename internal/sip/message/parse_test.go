package message

import (
	"bytes"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"
)

const plain = "INVITE urn:service:sos SIP/2.0\r\n" +
	"Via: SIP/2.0/UDP 192.0.2.1;branch=z9hG4bK1\r\nFrom: <sip:a@b>;tag=1\r\nTo: <urn:service:sos>\r\n" +
	"Call-ID: c\r\nCSeq: 7 INVITE\r\nMax-Forwards: 70\r\nContent-Length: 4\r\n\r\nbody"

func edited(old, replacement string) string { return strings.Replace(plain, old, replacement, 1) }

func withField(field string) string { return edited("Call-ID", field+"\r\nCall-ID") }

func mustParse(t testing.TB, text string) *Message {
	t.Helper()
	m, err := Parse([]byte(text))
	if err != nil {
		t.Fatalf("%v:\n%s", err, text)
	}
	return m
}

// sipgo's typed headers and URI writer damage each of these.
var awkward = []string{
	withField(`Via: SIP/2.0/UDP h:5060 ;oc-algo="loss,rate";x=1, SIP/2.0/TCP [::1]`),
	withField(`m: <sip:a@b>;methods="INVITE, BYE";+sip.instance="<urn:gsma:imei:35209900-176148-0>"`),
	withField("Record-Route: <sip:h;lr?Subject=x>;after=1"),
	edited("INVITE urn:service:sos", "INVITE sip:h;maddr=[::1]"),
	edited("INVITE urn:service:sos", "INVITE SIP:h;lr?Subject=x"),
	strings.ReplaceAll(plain, "INVITE", "new.Method"),
	edited("INVITE urn:service:sos SIP/2.0", "SIP/2.0 200 "),
	edited("<sip:a@b>", `"unclosed <sip:a@b>`),
}

func TestMessagesLeaveAsTheyCame(t *testing.T) {
	for _, text := range awkward {
		if m := mustParse(t, text); string(m.Bytes()) != text || m.Len() != len(text) || m.Flaw != "" {
			t.Errorf("%q became %q", text, m.Bytes())
		}
	}
}

func TestHarmlessIrregularities(t *testing.T) {
	for _, text := range []string{
		"\r\n\r\n" + plain, plain + "excess", edited("Content-Length: 4\r\n", ""), edited("Call-ID: c", "Call-ID \t:\r\n  c"),
	} {
		if got := string(mustParse(t, text).Bytes()); got != plain {
			t.Errorf("%q became %q", text, got)
		}
	}
	if m := mustParse(t, edited("INVITE urn:service:sos SIP/2.0", "SIP/2.0 200")); m.Status != OK || m.Method != INVITE {
		t.Errorf("a status line without a phrase gave %+v", m)
	}
}

func TestEssentialsAreRead(t *testing.T) {
	m := mustParse(t, "BYE sip:a@b SIP/2.0\r\nv:  SIP / 2.0 / TCP  [2001:db8::1] : 5070 ; Branch = z9hG4bKx ;rport, SIP/2.0/UDP b\r\n"+
		"f: \"a;tag=no, \\\"<x>\" <sip:a@b;tag=no> ; TAG=from\r\nt: sip:b@c;tag=to\r\ni: id@::1\r\ncseq: 0009\tBYE\r\nl: 0\r\n\r\n")
	if m.FromTag != "from" || m.ToTag != "to" || m.CallID != "id@::1" || m.CSeq != 9 ||
		m.Via.Host != "2001:db8::1" || m.Via.Port != 5070 || m.Via.Branch != "z9hG4bKx" || !m.Via.Params.Has("rport") {
		t.Errorf("got %+v", m)
	}
}

func TestMalformed(t *testing.T) {
	for text, want := range map[string]MalformedError{
		edited("SIP/2.0\r\n", "SIP/7.0\r\n"):        {505, "only SIP/2.0 is spoken"},
		edited("urn:service:sos ", "<sip:a@b> "):    {400, "bad Request-URI"},
		edited("urn:service:sos ", "sip:a@b:port "): {400, "bad Request-URI"},
		edited("urn:service:sos ", "sip:a\nb@c "):   {400, "bad Request-URI"},
		edited("From", "X"):                         {400, "missing From"},
		edited("<sip:a@b>", "<sip:a@b"):             {400, "bad From"},
		withField("t: <sip:c@d>"):                   {400, "more than one To"},
		edited("Call-ID: c", "Call-ID:"):            {400, "bad Call-ID"},
		edited("7 INVITE", "INVITE"):                {400, "bad CSeq"},
		edited("7 INVITE", "4294967296 INVITE"):     {400, "bad CSeq"},
		edited("70", "-1"):                          {400, "bad Max-Forwards"},
		edited("Length: 4", "Length: 5"):            {400, "body shorter than Content-Length"},
		edited("Length: 4", "Length: -4"):           {400, "bad Content-Length"},
		withField("l: 0"):                           {400, "bad Content-Length"},
		edited("Call-ID: c", "Call-ID: c\nX: y"):    {400, "bare line break in Call-ID"},
		edited("\r\nbody", ""):                      {400, "no empty line after the headers"},

		edited("Content-Length", strings.Repeat("X: y\r\n", MaxFields)+"Content-Length"): {513, "too many headers"},
	} {
		m, err := Parse([]byte(text))
		if got, ok := errors.AsType[*MalformedError](err); !ok || *got != want || !m.Answerable() {
			t.Errorf("%.200q gave %v, want %v", text, err, want)
		}
	}
	for _, text := range []string{"", "GET / HTTP/1.1\r\n\r\n", "\x16\x03\x01", "SIP/2.0 99 x\r\n\r\n", strings.ReplaceAll(plain, "\r", "")} {
		if m, err := Parse([]byte(text)); err == nil || m.Answerable() {
			t.Errorf("%q is not garbage: %v", text, err)
		}
	}
}

func TestEditing(t *testing.T) {
	original := mustParse(t, withField("Route: <sip:a,1@x>, \"b, c\" <sip:b>\r\nroute: <sip:c>"))
	m := original.Clone()
	m.Pop(Route)
	m.Push(Route, "<sip:new>")
	m.SpendHop()
	m.StampVia(netip.MustParseAddrPort("[2001:db8::9]:1"))
	if got := slices.Collect(m.Values(Route)); !slices.Equal(got, []string{"<sip:new>", `"b, c" <sip:b>`, "<sip:c>"}) {
		t.Errorf("the routes are %q", got)
	}
	if m.HopsLeft() != 69 || !strings.HasSuffix(m.Get(Via), ";received=2001:db8::9") {
		t.Errorf("got %s", m.Bytes())
	}
	if original.HopsLeft() != 70 || original.First(Route) != "<sip:a,1@x>" {
		t.Errorf("editing a clone changed the original: %s", original.Bytes())
	}
}

// cut feeds a stream in pieces of one size, and describes what comes out.
func cut(data []byte, size int) (events []string) {
	var s Stream
	for piece := range slices.Chunk(data, size) {
		for s.Write(piece); !s.Lost(); {
			m, err := s.Next()
			if errors.Is(err, ErrIncomplete) {
				break
			}
			if err != nil {
				events = append(events, err.Error())
			} else {
				events = append(events, string(m.Bytes()))
			}
		}
		if s.Lost() {
			return append(events, "lost")
		}
	}
	return events
}

func TestStream(t *testing.T) {
	compact := edited("Content-Length: 4", "l: 4")
	for input, want := range map[string][]string{
		"\r\n" + plain + "\r\n\r\n" + compact + "\r\n": {plain, ErrPing.Error(), compact},
		edited("70", "x") + plain:                      {"bad Max-Forwards", plain},
		edited("Content-Length: 4\r\n", "") + plain:    {"missing Content-Length", "lost"},
		withField("l: 0") + plain:                      {"bad Content-Length", "lost"},
		edited("Length: 4", "Length: 70000"):           {"over 65535 bytes", "lost"},
		"GET / HTTP/1.1\r\n\r\n" + plain:               {ErrGarbage.Error(), "lost"},
		withField(strings.Repeat("x", 2*MaxSize)):      {"over 65535 bytes", "lost"},
	} {
		for _, size := range []int{1, 2, 3, 50, 4096} {
			if got := cut([]byte(input), size); !slices.Equal(got, want) {
				t.Errorf("%.300q in pieces of %d gave %q", input, size, got)
			}
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, text := range append(awkward, withField("a\nb: c\r\n d"), withField(" folded: x")) {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := Parse(data)
		var out []byte
		switch {
		case err == nil:
			out = m.Bytes()
			if again, err := Parse(out); len(out) <= MaxSize && len(m.fields) <= MaxFields && (err != nil || !bytes.Equal(again.Bytes(), out)) {
				t.Fatalf("%q does not parse to itself: %v", out, err)
			}
			for _, f := range m.fields {
				_ = URIOf(f.value).Number()
				_ = Without(f.value, "tag")
			}
		case m.Answerable():
			m.StampVia(netip.MustParseAddrPort("192.0.2.9:1"))
			out = m.Reply(BadRequest, "t").Bytes()
		}
		head, _, _ := bytes.Cut(out, endOfHead)
		if bytes.ContainsAny(bytes.ReplaceAll(head, crlf, nil), "\r\n") {
			t.Fatalf("a bare line break got through: %q", out)
		}
	})
}

func FuzzStream(f *testing.F) {
	f.Add([]byte(plain+"\r\n\r\n"+plain), uint8(7))
	f.Fuzz(func(t *testing.T, data []byte, size uint8) {
		if len(data) == 0 || len(data) > MaxSize {
			return
		}
		if whole, pieces := cut(data, len(data)), cut(data, int(size)+1); !slices.Equal(whole, pieces) {
			t.Fatalf("whole: %q, in pieces: %q", whole, pieces)
		}
	})
}

func TestPlainFieldsAreReadAsSipgoReadsThem(t *testing.T) {
	for h := Other + 1; h < headerCount; h++ {
		for _, rest := range []string{":", ": a", ":a:b ", ":\t \"a\", b\t", ": a\x00\xff"} {
			line := []byte(h.String() + rest)
			want, err := untyped.ParseHeader(nil, line)
			if got := plainField(line); err != nil || got != (field{h, want[0].Name(), want[0].Value()}) {
				t.Errorf("%q is read as %+v, not %v", line, got, want)
			}
		}
	}
}

func TestOnlySIPsOwnWhiteSpaceIsTrimmed(t *testing.T) {
	for _, name := range []string{"Subject", "Priority"} {
		field := name + ": \u00a0a\u00a0\r\n"
		m, _ := Parse([]byte("OPTIONS sip:a SIP/2.0\r\n" + field + "\r\n"))
		if !bytes.Contains(m.Bytes(), []byte(field)) {
			t.Errorf("it became %q", m.Bytes())
		}
	}
}
