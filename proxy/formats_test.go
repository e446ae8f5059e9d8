package proxy

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/registry"
)

func readsWhole[V any](t *testing.T, golden string) {
	t.Helper()
	var value V
	decoder := json.NewDecoder(strings.NewReader(golden))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&value); err != nil {
		t.Fatal(err)
	}
	if again, _ := json.Marshal(value); string(again) != golden {
		t.Errorf("%s\nis written back as\n%s", golden, again)
	}
}

// The values of Redis records in format version 1. Every release must read them. callbackmap tests the envelope.
func TestStoredValues(t *testing.T) {
	const subscriber = `"subscriber":{"imsi":"001010000000021","imei":"00100000000021","msisdn":"447700900021"}`
	readsWhole[emergency.Registration](t, `{`+subscriber+`,"home":"00101","id":"+447700900021","path":"\u003csip:192.0.2.1:5062;lr\u003e"}`)
	readsWhole[registry.Bindings](t, `[{"aor":"sip:a@home.test","emergency":true,"private":"a@home.test","contact":"sip:192.0.2.7:7000",`+
		`"flow":{"local":"192.0.2.1:6100","remote":"192.0.2.7:7001","protocol":1,"listens":7000,"protected":true},"expires":4000000000,`+
		`"identities":["sip:a@home.test","tel:+447700900021"],"service_route":["\u003csip:orig@scscf.test;lr\u003e"],"registrar":"sip:icscf.test",`+
		`"path":"\u003csip:reg-0123456789abc0000207@192.0.2.1:5062;lr\u003e",`+subscriber+`,"subscription":"CALLID"}]`)
	readsWhole[bool](t, "true")
}

// A call that is up across an upgrade has these tokens.
func TestDialogOfAnEarlierRelease(t *testing.T) {
	play(t, func(w *world) {
		phone := &end{w.phone(aliceAt), "golden", "<sip:a@x>;tag=a", "<" + sosURN + ">;tag=psap", "sip:psap@127.0.0.2:5070", []string{"<sip:ARF_AAACE85_AAABE8YAADgRSlSJDhYRiKFadng0k.v1xtCJ@127.0.0.1:5060;lr>"}, 1}
		psap := &end{w.ecscf, "golden", phone.remote, phone.local, "sip:" + aliceAt, []string{"<sip:AQF_AAALE8R_AAABE8QTxPgo8sI0dPMPwFGutQ@127.0.0.1:5062;lr>"}, 1}
		phone.exchange(psap, "INFO")
		psap.exchange(phone, "BYE")
	})
}
