package diameter

import (
	"bytes"
	"net/netip"
	"testing"

	"github.com/fiorix/go-diameter/v4/diam"
)

func TestAVPsAreWrittenAsTheLibraryWritesThem(t *testing.T) {
	list := AVPs{HostIPAddress.Address(netip.MustParseAddr("192.0.2.1")), HostIPAddress.Address(netip.IPv6Loopback()), FailedAVP.Group()}
	for _, text := range []string{"", "a", "ab", "abc", "abcd"} {
		list = append(list, SessionID.Text(text), MediaComponentDescription.Group(FlowNumber.Uint32(7), MediaSubComponent.Group(FlowDescription.Text(text))))
	}
	decoded, _ := decodeAVPs(list.appendTo(nil), RxApplication) // which has the dictionary's types
	for _, avps := range []AVPs{list, decoded} {
		if got, want := avps.appendTo(nil), (&diam.GroupedAVP{AVP: avps}).Serialize(); len(avps) != len(list) || !bytes.Equal(got, want) {
			t.Errorf("got\n%x, want\n%x", got, want)
		}
	}
}
