package emergency

import (
	"encoding/xml"
	"testing"

	"github.com/pcscf/pcscf/internal/ims/identity"
)

func TestDetect(t *testing.T) {
	numbers := Numbers{"112": SOS, "000": SOS, "110": "sos.police", "*911": SOS}
	for uri, want := range map[string]Service{
		"urn:service:sos":                           "sos",
		"URN:Service:SOS.Fire":                      "sos.fire",
		"urn:service:test.sos.ecall":                "test.sos.ecall",
		"urn:service:sos.country-specific.pl.986":   "sos.country-specific.pl.986",
		"urn:service:sos.%0d%0aX:y":                 "sos",
		"urn:service:sos;x=1":                       "sos",
		"urn:service:sosx":                          "",
		"urn:service:counseling":                    "",
		"urn:service:test":                          "",
		"tel:112":                                   "sos",
		"TEL:1-1.(0);phone-context=+49":             "sos.police",
		"tel:+112":                                  "sos",
		"tel:000":                                   "sos",
		"tel:0":                                     "",
		"sip:112@ims.example":                       "sos",
		"sips:112;phone-context=x@[::1];user=phone": "sos",
		"sip:%31%31%32@ims.example":                 "sos",
		"sip:112%3Bphone-context=x@ims.example":     "sos",
		"sip:%2A911@ims.example":                    "sos",
		"sip:112":                                   "sos",
		"sip:1120@ims.example":                      "",
		"sip:+15550100112@ims.example;user=phone":   "",
		"sip:alice@112":                             "",
		"sip:alice;phone-context=112@ims.example":   "",
		"mailto:112":                                "",
	} {
		if got, _ := numbers.Detect(uri); got != want {
			t.Errorf("%s is %q, want %q", uri, got, want)
		}
	}
}

func TestCategoriesAreFew(t *testing.T) {
	for service, want := range map[Service]string{"sos": "sos", "sos.fire": "fire", "sos.ecall.manual": "ecall", "test.sos.fire": "test", "sos.anything": "other"} {
		if got := service.Category(); got != want {
			t.Errorf("%s is %s, want %s", service, got, want)
		}
	}
}

func TestIdentify(t *testing.T) {
	type subscriber = identity.Subscriber
	alice := subscriber{IMSI: "999700000000001", IMEI: "00100000000001", MSISDN: "447700900001"}
	registration := &Registration{Subscriber: alice, ID: "+447700900001"}
	own, foreign := Claim{Users: []string{"+447700900001"}}, Claim{Users: []string{"+447700900002"}, IMEI: alice.IMEI}
	for name, c := range map[string]struct {
		network subscriber
		claim   Claim
		want    Caller
	}{
		"the registration fills gaps": {subscriber{IMSI: alice.IMSI}, Claim{}, Caller{Subscriber: alice, Source: FromPCRF, Registration: registration}},
		"another number claimed":      {alice, foreign, Caller{Subscriber: alice, Source: FromPCRF, Registration: registration, Mismatch: true}},
		"no PCRF, own number":         {subscriber{}, own, Caller{Subscriber: alice, Source: FromRegistration, Registration: registration}},
		"no PCRF, own device":         {subscriber{}, foreign, Caller{Subscriber: alice, Source: FromRegistration, Registration: registration, Mismatch: true}},
		"no PCRF, no claim":           {subscriber{}, Claim{}, Caller{Source: FromNowhere}},
		"the SIM was taken out":       {subscriber{IMEI: alice.IMEI}, Claim{IMEI: alice.IMEI}, Caller{Subscriber: subscriber{IMEI: alice.IMEI}, Source: FromPCRF}},
	} {
		if got := Identify(c.network, registration, c.claim); got != c.want {
			t.Errorf("%s: got %+v", name, got)
		}
	}
}

func TestBodyKeepsTextAsText(t *testing.T) {
	const reason = "</reason><action>x</action> & \"more\""
	var body struct {
		Type   string   `xml:"alternative-service>type"`
		Reason string   `xml:"alternative-service>reason"`
		Action []string `xml:"alternative-service>action"`
	}
	if err := xml.Unmarshal(AlternativeService(reason, NoAction), &body); err != nil || body.Type != "emergency" || body.Reason != reason || body.Action != nil {
		t.Errorf("got %+v, %v", body, err)
	}
}
