package identity

import (
	"net/netip"
	"testing"
)

func TestIMEIFromInstance(t *testing.T) {
	for instance, want := range map[string]IMEI{
		`"<urn:gsma:imei:35209900-176148-0>"`:        "35209900176148",
		`"<URN:GSMA:IMEI:35209900-176148-1;svn=42>"`: "35209900176148",
		`"<urn:gsma:imei:3520-0>"`:                   "",
		`"<urn:uuid:35209900-176148-0>"`:             "",
		``:                                           "",
	} {
		if got := IMEIFromInstance(instance); got != want {
			t.Errorf("%s gives %q, want %q", instance, got, want)
		}
	}
}

func TestPublicIdentityFromIMSI(t *testing.T) {
	for imsi, want := range map[IMSI]string{
		"234150999999999": "ims.mnc015.mcc234.3gppnetwork.org",
		"310410123456789": "ims.mnc410.mcc310.3gppnetwork.org",
		"405857123456789": "ims.mnc857.mcc405.3gppnetwork.org",
	} {
		if got := imsi.URI(imsi.Home([]PLMN{"405857"})); got != "sip:"+string(imsi)+"@"+want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
	if home := IMSI("234150999999999").HomeByDomain("attacker.example"); home != "" {
		t.Errorf("a foreign domain gives %s", home)
	}
}

func TestPhoneAt(t *testing.T) {
	for addr, want := range map[string]string{"192.0.2.1": "192.0.2.1", "::ffff:192.0.2.1": "192.0.2.1", "2001:db8:1:2:3::4%eth0": "2001:db8:1:2::/64"} {
		if got := PhoneAt(netip.MustParseAddr(addr)).String(); got != want {
			t.Errorf("%s is %s, want %s", addr, got, want)
		}
	}
}
