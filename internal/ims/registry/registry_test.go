package registry

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// Registrars keep a locator for as long as a registration lasts, so every release must read these.
func TestLocators(t *testing.T) {
	for address, want := range map[string]string{"192.0.2.7:1": "reg-59ce27b77227c0000207", "[2001:db8::7]:1": "reg-sos-59ce27b7722720010db800000000"} {
		b := Binding{AOR: "sip:dana@HOME.test;x=y", Emergency: address[0] == '[', Flow: transport.Flow{Remote: netip.MustParseAddrPort(address)}}
		if l, ok := ParseLocator(want); b.Locator().String() != want || !ok || l != b.Locator() {
			t.Errorf("%s has %s", address, b.Locator())
		}
	}
}

func FuzzRegInfoAndLocator(f *testing.F) {
	f.Add(`<reginfo><registration aor="sip:a@h" state="active"><contact state="active"><uri>sip:c</uri></contact></registration></reginfo>`)
	f.Add("reg-0123456789abc0000207")
	f.Fuzz(func(t *testing.T, text string) {
		ParseLocator(text)
		info, _ := ParseRegInfo([]byte(text))
		b := Binding{Contact: "sip:c"}
		b.Apply(info)
		for _, id := range b.Identities {
			if !Storable(id) || len(b.Identities) > maxIdentities {
				t.Fatalf("it has %q", b.Identities)
			}
		}
	})
}

func BenchmarkLookUp(b *testing.B) {
	for _, n := range []int{10_000, 100_000} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			r := New(store.Options{Capacity: n})
			defer r.Table.Close(b.Context())
			phone := func(i int) identity.Phone {
				return identity.PhoneAt(netip.AddrFrom4([4]byte{10, byte(i >> 16), byte(i >> 8), byte(i)}))
			}
			for i := range n {
				r.Change(phone(i), func(all Bindings) Bindings { return all.With(Binding{Expires: time.Now().Add(time.Hour).Unix()}) })
			}
			// The same number of phones is active at either size, spread over the whole table.
			for i := 0; b.Loop(); i++ {
				if len(r.At(phone(i*7919%5000*(n/5000)))) != 1 {
					b.Fatal("not found")
				}
			}
		})
	}
}
