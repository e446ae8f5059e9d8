package testphone

import (
	"strings"
	"testing"
)

func TestTableH1(t *testing.T) {
	// CS attached, PS attached, voice over IMS, IMS emergency, voice; a dot stands for either.
	rows := map[string]Selection{
		"nyyy.": {"A", PS, CSIfAvailable},
		"nyny.": {"B", PS, CS},
		"ny.ny": {"C", CSIfAvailable, NoDomain},
		"ny.nn": {"C", NoDomain, NoDomain},
		"yn.yy": {"D", CS, PS},
		"yn.yn": {"D", PS, PS},
		"yn.ny": {"D", CS, NoDomain},
		"yn.nn": {"D", NoDomain, NoDomain},
		"yyyy.": {"E", PS, CS},
		"yy.ny": {"F", CS, NoDomain},
		"yy.nn": {"F", NoDomain, NoDomain},
		"yynyy": {"G", CS, PS},
		"yynyn": {"G", PS, PS},
		"nn...": {},
	}
	covered := map[Attachment]bool{}
	for pattern, want := range rows {
		for bits := range 32 {
			is := func(i int) bool { return pattern[i] == 'y' || pattern[i] == '.' && bits>>i&1 == 1 }
			covered[Attachment{is(0), is(1), is(2), is(3), is(4)}] = true
			if got, ok := (Attachment{is(0), is(1), is(2), is(3), is(4)}).Select(); got != want || ok != (want.Row != "") {
				t.Fatalf("%s gave %v, want %v", pattern, got, want)
			}
		}
	}
	if len(covered) != 32 {
		t.Errorf("the rows cover %d of 32 cases", len(covered))
	}
}

func TestWhatIsDialled(t *testing.T) {
	for _, c := range []struct{ service, number, test, live string }{
		{"", "", "urn:service:test.sos", "urn:service:sos"},
		{"URN:Service:SOS.Fire", "", "urn:service:test.sos.fire", "urn:service:sos.fire"},
		{"test.sos.ecall", "", "urn:service:test.sos.ecall", ""},
		{"", "112", "", "tel:112"},
		{"", "#911", "", "tel:%23911"},
		{"test.sos", "112", "", ""},
		{"", "112;x", "", ""},
		{"112", "", "", ""},
		{"tel:112", "", "", ""},
		{"test.sos SIP/2.0\r\nTo: <urn:service:sos>", "", "", ""},
		{"test.sos.a>,<urn:service:sos", "", "", ""},
	} {
		for live, want := range map[bool]string{false: c.test, true: c.live} {
			if got, err := (Options{Service: c.service, Number: c.number, Live: live}).requestURI(); got != want || (err != nil) != (want == "") {
				t.Errorf("%+v with live %t gave %q, %v", c, live, got, err)
			}
		}
	}
}

func TestMistakesNameTheirFlag(t *testing.T) {
	for want, change := range map[string]func(*Options){
		"--pcscf: write":      func(o *Options) { o.PCSCF = "127.0.0.1:5060" },
		"--pcscf: give the":   func(o *Options) { o.PCSCF = "udp://:5060" },
		"--source: give":      func(o *Options) { o.Source = "0.0.0.0" },
		"--source: it must":   func(o *Options) { o.Source = "::1" },
		"--source: listen":    func(o *Options) { o.Source = "192.0.2.1" },
		"--imsi":              func(o *Options) { o.IMSI = "1" },
		"--imei":              func(o *Options) { o.IMEI = "" },
		"--cell":              func(o *Options) { o.Cell += ";network-provided" },
		"--timeout":           func(o *Options) { o.Timeout = 0 },
		"--hold":              func(o *Options) { o.Hold = -1 },
		"attached to neither": func(o *Options) { o.Attachment.PS = false },
	} {
		o := scripted(t, func(*peer, request) { t.Errorf("%s: something was sent", want) })
		change(&o)
		if _, err := Run(t.Context(), o); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
