package admin

import (
	"encoding/json"
	"net/netip"
	"testing"
	"time"

	"github.com/pcscf/pcscf/callbackmap"
)

// Mapping repeats the stored fields, so a new one could be forgotten there.
func TestMappingEndsWithItsStoredForm(t *testing.T) {
	m := callbackmap.Mapping{
		ID: "tel:+447700900001", Since: time.Unix(0, 0), Expires: time.Unix(60, 0),
		Address: netip.MustParseAddrPort("192.0.2.1:5062"), Listener: netip.MustParseAddrPort("192.0.2.2:5060"),
		Transport: "udp", Contact: "sip:192.0.2.1", Subscriber: callbackmap.Subscriber{IMSI: "999700000000001"},
	}
	stored, _ := json.Marshal(m)
	want := `{"identity":"tel:+447700900001","called":"1970-01-01T00:00:00Z","expires":"1970-01-01T00:01:00Z",` + string(stored[1:])
	if got, err := json.Marshal(mappingOf(m)); err != nil || string(got) != want {
		t.Errorf("got %s (%v), want %s", got, err, want)
	}
}
