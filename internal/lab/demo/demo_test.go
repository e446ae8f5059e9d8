package demo

import (
	"bytes"
	"context"
	"io"
	"strings"
	"testing"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/lab"
	"github.com/pcscf/pcscf/internal/lab/pcrf"
)

func TestDemoShowsWhatPassed(t *testing.T) {
	var out bytes.Buffer
	if err := Run(t.Context(), &out, io.Discard, false); err != nil {
		t.Fatalf("%v\n%s", err, &out)
	}
	rest := out.String()
	for _, want := range []string{
		"1. ", "420 Bad Extension", "P-Associated-URI: <tel:+447700900001>", "caller   tel:+447700900001",
		"2. ", "INVITE tel:112", "INVITE urn:service:sos", "caller   tel:+447700900002",
		"3. ", "P-Asserted-Identity: <sip:sos", "STR", "sip:phone@127.0.0.", "caller   sip:sos",
		"4. ", "I-CSCF", "SUBSCRIBE", "INVITE tel:110", "380 Alternative Service", "urn:service:sos.police",
		"5. ", "PCF", "create 127.0.0.15", "nai-crane7@plant.example", "delete", "caller   sip:crane7@plant.example", "000007ED9D5", "stories passed",
	} {
		var found bool
		if _, rest, found = strings.Cut(rest, want); !found {
			t.Fatalf("%q is missing or out of order in:\n%s", want, &out)
		}
	}
}

func TestDemoFailsWhenAStepDoes(t *testing.T) {
	s := &stage{out: io.Discard}
	defer s.close()
	if err := s.start(io.Discard); err != nil {
		t.Fatal(err)
	}
	forgotten := stories[1]
	forgotten.play = func(ctx context.Context, s *stage, phone *lab.Phone, who identity.Subscriber) error {
		s.pcrf.Change(func(o *pcrf.Options) { clear(o.Subscribers) })
		return stories[1].play(ctx, s, phone, who)
	}
	if err := s.play(t.Context(), 1, forgotten); err == nil || !strings.Contains(err.Error(), "the PSAP was not told") {
		t.Errorf("got %v", err)
	}
}
