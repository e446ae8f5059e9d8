package sim

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/lab/memredis"
)

func TestOthersSeeAClockThatIsAhead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, now := memredis.New(), time.Now().UnixMicro()
		fast, exact := skew(server.Connect(), 7*time.Millisecond), server.Connect()
		record := func(at int64) store.Write {
			value := fmt.Appendf(nil, `{"at":%d,"imsi":"999709400000001","ns":%d}`, at, now*1000)
			return store.Write{Key: "k", Stamp: store.Stamp{Since: at, Expires: at + 1e6}, Value: value}
		}
		_, err := fast.Write(t.Context(), store.Batch{Writes: []store.Write{record(now)}})
		if err != nil {
			t.Fatal(err)
		}
		for reader, want := range map[store.Backend]store.Write{fast: record(now), exact: record(now + 7000)} {
			got, err := reader.Get(t.Context(), "k")
			if envelope := store.AppendEnvelope(nil, want.Stamp, want.Value); err != nil || string(got) != string(envelope) {
				t.Errorf("got %s, %v; want %s", got, err, envelope)
			}
		}
	})
}

// A field that skewed.Write does not know of makes the nodes look faulty whenever their clocks differ.
func TestSkewKnowsEachFieldOfAWrite(t *testing.T) {
	var names []string
	for _, field := range slices.Concat(reflect.VisibleFields(reflect.TypeFor[store.Write]()), reflect.VisibleFields(reflect.TypeFor[store.Stamp]())) {
		names = append(names, field.Name)
	}
	if got := strings.Join(names, " "); got != "Key Stamp Value Edited Base Overtaken Refused Since Expires Floor Deleted" {
		t.Errorf("the fields are now %s: let skewed.Write move any new moment, and hand back any new result", got)
	}
}
