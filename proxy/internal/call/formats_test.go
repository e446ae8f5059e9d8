package call

import (
	"encoding/json"
	"net/netip"
	"strings"
	"testing"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/routetoken"
)

// A call that is up across an upgrade has this record in Redis, under these keys.
func TestRecordsOfTheFirstRelease(t *testing.T) {
	const golden = `{"session":{"session_id":"pcscf.test;1;2","host":"pcrf.test","realm":"test"},"callback":"+447700900021","since":1700000000000000,` +
		`"mapping":{"address":"192.0.2.7:5060","listener":"192.0.2.1:5060","transport":"udp","contact":"sip:192.0.2.7",` +
		`"subscriber":{"imsi":"001010000000021","imei":"00100000000021","msisdn":"447700900021"}}}`
	var h handover
	decoder := json.NewDecoder(strings.NewReader(golden))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&h); err != nil {
		t.Fatal(err)
	}
	if again, _ := json.Marshal(h); string(again) != golden {
		t.Errorf("%s\nis written back as\n%s", golden, again)
	}
	id := dialogID{"golden", "a", "psap", identity.PhoneAt(netip.MustParseAddr("127.0.0.11"))}
	if got := id.key() + " " + id.targetKey(routetoken.Target{1}); got != "127.0.0.11:0ed62e5d970f222e 127.0.0.11:ddc5a81cc4cc143a0100000000000000" {
		t.Errorf("the keys are %s", got)
	}
}
