package routetoken

import (
	"net/netip"
	"testing"

	"github.com/pcscf/pcscf/internal/sip/transport"
)

// Tokens of format version 1. Live calls hold them, so every release must open them.
var golden = map[string]Token{
	"ASogAQ24AAAAAAAAAAAAAAAHoCggAQ24AAEAAAAAAAAAAAABE8QTxIP6YDuCom7Fvf.lIw": {Flow: transport.Flow{
		Side: transport.Access, Protocol: transport.TCP, Listens: 5060,
		Remote: netip.MustParseAddrPort("[2001:db8::7]:41000"), Local: netip.MustParseAddrPort("[2001:db8:1::1]:5060"),
	}, Pinned: true},
	"ARHAAAIKE87AAAIBE8YAAMOTjp9J_0KMNlb9Rf55gT-5Wgj_": {Flow: transport.Flow{
		Side: transport.Core, Protocol: transport.UDP,
		Remote: netip.MustParseAddrPort("192.0.2.10:5070"), Local: netip.MustParseAddrPort("192.0.2.1:5062"),
	}, Target: TargetOf("psap@192.0.2.10:5070  ")},
}

func TestGoldenTokens(t *testing.T) {
	signer := NewSigner(NewKeyring("secret"))
	for text, want := range golden {
		if got, err := signer.Open(text, "call", "tag"); err != nil || got != want {
			t.Errorf("%s opens as %+v, %v", text, got, err)
		}
		if got := signer.Sign(want, "call", "tag"); got != text {
			t.Errorf("%s is now signed as %s", text, got)
		}
	}
}

func TestAnyChangeInvalidates(t *testing.T) {
	signer := NewSigner(NewKeyring("secret"))
	for text := range golden {
		refuses := func(s *Signer, token string, dialog ...string) {
			t.Helper()
			if _, err := s.Open(token, dialog...); err == nil {
				t.Errorf("%s opens for %q", token, dialog)
			}
		}
		for i := range text {
			for _, c := range "ABab09-_" {
				if byte(c) != text[i] {
					refuses(signer, text[:i]+string(c)+text[i+1:], "call", "tag")
				}
			}
			refuses(signer, text[:i], "call", "tag")
		}
		refuses(signer, text, "cal", "ltag")
		refuses(signer, text, "call")
		refuses(NewSigner(NewKeyring("another")), text, "call", "tag")
		refuses(NewSigner(NewKeyring("")), text, "call", "tag")
		if _, err := NewSigner(NewKeyring("newer", "secret")).Open(text, "call", "tag"); err != nil {
			t.Error("an earlier secret no longer verifies")
		}
	}
}

func TestDroppingTheSigningSecretIsReported(t *testing.T) {
	for _, first := range []string{"", "first"} {
		careless, careful := NewKeyring(first), NewKeyring(first)
		if !careless.Configure("second") || careful.Configure("second", string(careful.Current())) || NewKeyring(first).Configure(first) {
			t.Errorf("from %q the report is wrong", first)
		}
	}
}

func TestNoTokenCanSpellCSeq(t *testing.T) {
	if _, err := encoding.DecodeString("CSeq"); err == nil {
		t.Error("SIPp would fail a call with such a token")
	}
}

func FuzzOpen(f *testing.F) {
	for text := range golden {
		f.Add(text)
	}
	signer := NewSigner(NewKeyring("another"))
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := signer.Open(text, "call"); err == nil {
			t.Fatalf("%q opens", text)
		}
	})
}
