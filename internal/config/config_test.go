package config

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/pcscf/pcscf/internal/ims/emergency"
)

const clean = `node:
  domain: pcscf.example.org
access:
  listen: ["udp://192.0.2.1:5060", "tcp://[2001:db8::1]:5060"]
core:
  ecscf: ["sip:192.0.2.10:5070"]
home:
  plmns: ["001-01"]
emergency:
  giba: false
  on_identity_mismatch: reject
  numbers: {"112": sos, "000": sos.fire}
rx:
  peers: ["tcp://pcrf.example.org:3868"]
  timeout: 250ms
`

func parse(t *testing.T, text string, environ ...string) *Config {
	t.Helper()
	c, _, err := Parse("f.yaml", []byte(text), environ)
	if err != nil {
		t.Fatalf("%v\nin:\n%s", err, text)
	}
	return c
}

func edit(old, replacement string) string { return strings.Replace(clean, old, replacement, 1) }

func TestValuesAndDefaults(t *testing.T) {
	c := parse(t, clean)
	if c.Node.Domain != "pcscf.example.org" || c.Access.Listen[1].Addr.String() != "[2001:db8::1]:5060" || c.Emergency.GIBA ||
		!reflect.DeepEqual(c.Emergency.Numbers, emergency.Numbers{"112": "sos", "000": "sos.fire"}) || c.Rx.Timeout != 250*time.Millisecond ||
		!c.Emergency.Anonymous || c.Callback.TTL != 30*time.Minute || len(c.Core.Listen) != 2 {
		t.Errorf("got %+v", c)
	}
}

func TestAsPeopleWriteIt(t *testing.T) {
	encode := func(order unicode.Endianness, bom unicode.BOMPolicy) string {
		text, _ := unicode.UTF16(order, bom).NewEncoder().String(clean)
		return text
	}
	want := parse(t, clean)
	for _, text := range []string{
		"\ufeff" + clean, strings.ReplaceAll(clean, "\n", "\r\n"), "# M\xfcnchen\n" + clean, "---\n" + clean + "---\n",
		encode(unicode.LittleEndian, unicode.UseBOM), encode(unicode.BigEndian, unicode.UseBOM), encode(unicode.LittleEndian, unicode.IgnoreBOM),
		edit(`{"112": sos, "000": sos.fire}`, `{112: SOS, 000: "urn:service:sos.Fire"}`),
		edit(`["001-01"]`, "00101"), edit(`["001-01"]`, "[001/01]"),
		edit("false", "Off"), edit("reject", "REJECT"), edit("250ms", "0.25 S"), edit("pcscf.example.org", "PCSCF.example.org."),
		edit(`["sip:192.0.2.10:5070"]`, "SIP:192.0.2.10:5070"), edit("tcp://pcrf.example.org:3868", "TCP://pcrf.example.org:3868/"),
		edit(`["udp://192.0.2.1:5060", "tcp://[2001:db8::1]:5060"]`, "UDP://192.0.2.1, tcp://[2001:db8::1]"),
		clean + "redis:\ncallback:\n  ttl:\n",
	} {
		if got := parse(t, text); !reflect.DeepEqual(got, want) {
			t.Errorf("%q reads as %+v", text, got)
		}
	}
}

func TestMistakesNameKeyLineAndRemedy(t *testing.T) {
	for text, want := range map[string]string{
		edit("timeout", "timout"):                     "f.yaml: line 15: rx.timout: unknown key; did you mean timeout?",
		edit("  giba", "  pigeons"):                   "line 10: emergency.pigeons: unknown key; the keys here are giba, anonymous",
		clean + "ttl: 1m\n":                           "line 16: ttl: unknown key; indent it under its section, such as callback",
		clean + "rx: {}\n":                            "line 16: rx: already given on line 13; keep one",
		edit("250ms", "250"):                          `line 15: rx.timeout: "250" is not valid; write a duration with its unit`,
		edit("250ms", "1m"):                           "line 15: rx.timeout: 1m0s is out of range; give between 1ms and 6s",
		edit("false", "maybe"):                        `line 10: emergency.giba: "maybe" is not valid; write true or false`,
		edit("sos.fire", "fire"):                      `line 12: emergency.numbers.000: "fire" is not valid; write sos, or a sub-service`,
		edit(`"000"`, "112"):                          "line 12: emergency.numbers.112: given twice",
		edit("001-01", "1-1"):                         `line 8: home.plmns[0]: "1-1" is not valid; write a PLMN`,
		edit("udp://192.0.2.1", "192.0.2.1"):          "line 4: access.listen[0]: \"192.0.2.1:5060\" is not valid; write it as udp://",
		edit("192.0.2.1:5060", "0.0.0.0:5062"):        "core.listen[0]: udp://127.0.0.1:5062 is already taken by access.listen",
		edit("192.0.2.10:5070", "[2001:db8::10]"):     "line 6: core.ecscf[0]: no listener can reach",
		edit("192.0.2.10:5070", "127.0.0.1:5062"):     "line 6: core.ecscf[0]: 127.0.0.1:5062 is this node's own listener",
		edit(`["sip:192.0.2.10:5070"]`, "[]"):         "line 6: core.ecscf: no E-CSCF",
		edit("tcp://pcrf", "udp://pcrf"):              "line 14: rx.peers[0]:",
		edit("pcscf.example.org", `"a>\r\nX: y"`):     "line 2: node.domain:",
		edit("  giba", "\tgiba"):                      "line 10: found character that cannot start any token; indent with spaces",
		clean + "redis: {url: 'http://:hunter2@h'}\n": "line 16: redis.url: write it as redis://",
		clean + "node2: 1\n---\nrx: {}\n":             "line 17: a second YAML document",
	} {
		_, _, err := Parse("f.yaml", []byte(text), nil)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "\n") || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("got %v\nwant just %s", err, want)
		}
	}
}

func TestAllMistakesAtOnce(t *testing.T) {
	_, _, err := Parse("f.yaml", []byte(strings.NewReplacer("250ms", "x", "giba", "gba", "5070", "port").Replace(clean)), []string{"PCSCF_CALLBACK_TTL=0s"})
	if err == nil || strings.Count(err.Error(), "\n") != 3 || !strings.Contains(err.Error(), "PCSCF_CALLBACK_TTL: callback.ttl: 0s is out of range") {
		t.Errorf("got %v", err)
	}
}

func TestEnvironment(t *testing.T) {
	environ := []string{
		"PCSCF_NODE_SECRET=[a: b # c", "PCSCF_RX_PEERS=", "PCSCF_CORE_TRUSTED=192.0.2.0/24, ::1", `PCSCF_HOME_PLMNS=["001-02", 00103]`,
		"PCSCF_EMERGENCY_NUMBERS={999: sos}", "PCSCF_RX_TIMOUT=1s", "PCSCF_SERVICE_HOST=x", "PCSCF_ADMIN_PORT_8060_TCP=x",
	}
	c, warnings, err := Parse("f.yaml", []byte(clean), environ)
	if err != nil {
		t.Fatal(err)
	}
	if c.Node.Secret != "[a: b # c" || len(c.Rx.Peers) != 0 || len(c.Core.Trusted) != 2 || c.Home.PLMNs[1] != "00103" || len(c.Emergency.Numbers) != 1 {
		t.Errorf("got %+v", c)
	}
	if all := strings.Join(warnings, "\n"); !strings.Contains(all, "PCSCF_RX_TIMOUT names no") || strings.Count(all, "PCSCF_") != 1 {
		t.Errorf("the warnings are:\n%s", all)
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(clean))
	f.Add([]byte("a: &a [*a]\ncore: &c {ecscf: *c}"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if c, _, err := Parse("f", data, nil); err == nil && len(c.Core.ECSCF) == 0 {
			t.Fatal("it passed without an E-CSCF")
		}
	})
}
