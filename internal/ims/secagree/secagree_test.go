package secagree

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/pcscf/pcscf/internal/sip/message"
)

const (
	offer  = "ipsec-3gpp;alg=hmac-sha-1-96;ealg=aes-cbc;spi-c=1;spi-s=4294967295;port-c=3;port-s=4"
	ck, ik = "00112233445566778899aabbccddeeff", "ffeeddccbbaa99887766554433221100"
)

var all = Suites([]Integrity{HMACSHA1, HMACMD5}, []Encryption{AESCBC, Null})

func TestChoiceFollowsTheNodesPreference(t *testing.T) {
	weak := "ipsec-3gpp;q=1;alg=hmac-md5-96;spi-c=5;spi-s=6;port-c=7;port-s=8"
	offers := slices.Values([]string{"ipsec-3gpp;alg=broken", weak, offer})
	if got, err := Choose(offers, all); err != nil || got != (Offer{Suite{HMACSHA1, AESCBC}, End{1, 4294967295, 3, 4}}) {
		t.Errorf("got %+v, %v", got, err)
	}
	if got, err := Choose(offers, all[2:]); err != nil || got.Suite != (Suite{HMACMD5, Null}) {
		t.Errorf("without AES it gives %+v, %v", got, err)
	}
}

func TestDigestSeesOnlyWhatMatters(t *testing.T) {
	digest := func(values ...string) Digest { return DigestOf(slices.Values(values)) }
	want := digest(offer + ";q=0.1")
	if digest("IPSEC-3GPP ; Q=0.100; port-s=4; prot=esp; mod=trans; "+offer[len("ipsec-3gpp;"):len(offer)-len(";port-s=4")]) != want {
		t.Error("the form changes the digest")
	}
	if digest(offer+";q=0.1", "tls") == want || digest(strings.Replace(offer, "aes-cbc", "null", 1)+";q=0.1") == want || digest() == want {
		t.Error("a change does not")
	}
}

func challenge(field string) *message.Message {
	m := message.NewRequest(message.REGISTER, "sip:x", "<sip:a@x>", "<sip:a@x>", "1", 1)
	m.Add(message.WWWAuthenticate, field)
	return m
}

func TestKeys(t *testing.T) {
	keys, ok := KeysIn(challenge(`Digest ck="` + ck + `", ik="` + ik + `"`))
	integrity, encryption := keys.For(Suite{HMACSHA1, AESCBC})
	md5, none := keys.For(Suite{HMACMD5, Null})
	if got := fmt.Sprintf("%x %x %x %x|%v %#v %x", integrity, encryption, md5, none, keys, keys, keys); !ok || got != ik+"00000000 "+ck+" "+ik+" |(keys) (keys) (keys)" {
		t.Errorf("got %s", got)
	}
}

func FuzzOffer(f *testing.F) {
	f.Add(offer)
	f.Fuzz(func(t *testing.T, value string) {
		DigestOf(slices.Values([]string{value}))
		if chosen, err := Choose(slices.Values([]string{value}), all); err == nil {
			if again, err := Parse(chosen.String()); err != nil || again != chosen {
				t.Fatalf("%+v reads back as %+v, %v", chosen, again, err)
			}
		}
	})
}

func FuzzChallenge(f *testing.F) {
	f.Add(`Digest realm="a,\"b", `, `, nonce=x`)
	f.Fuzz(func(t *testing.T, before, after string) {
		m := challenge(before + `ck="` + ck + `", ik="` + ik + `"` + after)
		_, had := KeysIn(m)
		RemoveKeys(m)
		if _, has := KeysIn(m); has || had && !strings.Contains(before+after, ck) && bytes.Contains(m.Bytes(), []byte(`ck="`+ck+`", ik="`+ik)) {
			t.Fatalf("the keys are left in %q", m.Bytes())
		}
	})
}
