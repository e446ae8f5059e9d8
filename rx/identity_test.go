package rx_test

import (
	"testing"

	"github.com/pcscf/pcscf/internal/policy/diameter"
	"github.com/pcscf/pcscf/rx"
)

func TestIdentitiesInAnAnswer(t *testing.T) {
	id := func(kind uint32, data string) diameter.AVP {
		return diameter.SubscriptionID.Group(diameter.SubscriptionIDData.Text(data), diameter.SubscriptionIDType.Uint32(kind))
	}
	equipment := func(kind uint32, value string) diameter.AVP {
		return diameter.UserEquipmentInfo.Group(diameter.UserEquipmentInfoType.Uint32(kind), diameter.UserEquipmentInfoValue.Text(value))
	}
	device := rx.Answer{Subscriber: rx.Subscriber{IMEI: "35209900176148"}}
	for name, c := range map[string]struct {
		avps diameter.AVPs
		want rx.Answer
	}{
		"none": {},
		"by type, not by order": {
			diameter.AVPs{id(2, "sip:a@b"), id(1, "999700000000001"), id(0, "+447700900001")},
			rx.Answer{Subscriber: rx.Subscriber{IMSI: "999700000000001", MSISDN: "447700900001"}},
		},
		"IMEISV as digits":           {diameter.AVPs{equipment(0, "3520990017614823")}, device},
		"IMEISV as TBCD":             {diameter.AVPs{equipment(0, "\x53\x02\x99\x00\x71\x16\x84\x32")}, device},
		"IMEI as TBCD":               {diameter.AVPs{equipment(0, "\x53\x02\x99\x00\x71\x16\x84\xf1")}, device},
		"extension":                  {diameter.AVPs{diameter.UserEquipmentInfoExtension.Group(diameter.UserEquipmentInfoIMEI.Text("352099001761481"))}, device},
		"after another vendor's 458": {diameter.AVPs{diameter.ReservationPriority.Uint32(1), equipment(0, "3520990017614823")}, device},
		"a MAC address":              {diameter.AVPs{equipment(1, "\x53\x02\x99\x00\x71\x16\x84\x32")}, rx.Answer{}},
		"not digits, or of no legal length": {
			diameter.AVPs{id(0, "44770>\r\nX: y"), id(1, "9997000000000012"), id(0, ""), equipment(0, "\x53\x02\x99\x00\x71\x1a\x84\x32"), id(1, "999700000000001")},
			rx.Answer{Subscriber: rx.Subscriber{IMSI: "999700000000001"}, Discarded: 4},
		},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, "manual", func(l *lab) {
				p := l.accept()
				s := l.start(rx.Request{})
				p.Send(p.Answer(p.expect(diameter.AA), diameter.Success).Add(c.avps...))
				if got := <-s.answers; got != c.want {
					t.Errorf("got %+v", got)
				}
			})
		})
	}
}
