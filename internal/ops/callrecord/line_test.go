package callrecord

import (
	"bytes"
	"encoding/json"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/base/jsonline"
)

// Every field is filled by reflection, so one that encode lacks is noticed.
func TestLineIsWhatTheTagsSay(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	texts := []string{"plain", "<sip:a&b>", `a"b\`, "a\n{\"v\":2}", "\xff\x00\x7f", "Zürich\u2028", "{"}
	addresses := []string{"192.0.2.1:5060", "[2001:db8::1]:1", `[fe80::1%a"b]:2`}
	var fill func(v reflect.Value)
	fill = func(v reflect.Value) {
		if random.IntN(4) == 0 {
			return
		}
		switch field := v.Addr().Interface().(type) {
		case *time.Time:
			*field = time.Unix(1_800_000_000, random.Int64N(3)*random.Int64N(1e9)).UTC()
		case *netip.AddrPort:
			*field = netip.MustParseAddrPort(addresses[random.IntN(len(addresses))])
		case *int:
			*field = random.IntN(700)
		case *[]PassedOver:
			*field = make([]PassedOver, random.IntN(3))
			for i := range *field {
				fill(v.Index(i))
			}
		case *[]Step:
			*field = make([]Step, random.IntN(3))
			for i := range *field {
				fill(v.Index(i))
			}
		case *Record, *Fact, *PassedOver, *Step:
			for i := range v.NumField() {
				fill(v.Field(i))
			}
		default:
			v.SetString(texts[random.IntN(len(texts))])
		}
	}
	var line jsonline.Line
	for range 500 {
		var r Record
		fill(reflect.ValueOf(&r).Elem())
		var want bytes.Buffer
		encoder := json.NewEncoder(&want)
		encoder.SetEscapeHTML(false)
		if err := encoder.Encode(&r); err != nil {
			t.Fatal(err)
		}
		if got := r.encode(&line); !bytes.Equal(got, want.Bytes()) {
			t.Fatalf("got  %swant %s", got, &want)
		}
	}
}
