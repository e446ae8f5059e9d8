package rx

import (
	"strings"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/policy/diameter"
)

// Subscriber has the fields IMSI, IMEI and MSISDN. Each is a string of digits,
// or empty. The IMEI has 14: no check digit and no software version. In a private network, NAI may stand for the IMSI.
type Subscriber = identity.Subscriber

// subscriberOf reads the identities in an AAA, and counts those that are not well formed.
func subscriberOf(aaa *diameter.Message) (s Subscriber, discarded int) {
	keep := func(found Subscriber, err error) {
		s = s.Or(found.Genuine())
		if err != nil {
			discarded++
		}
	}
	for id := range aaa.Groups(diameter.SubscriptionID) {
		switch data := id.Text(diameter.SubscriptionIDData); {
		case id.Has(diameter.SubscriptionIDType, diameter.EndUserE164):
			msisdn, err := identity.ParseMSISDN(data)
			keep(Subscriber{MSISDN: msisdn}, err)
		case id.Has(diameter.SubscriptionIDType, diameter.EndUserIMSI):
			imsi, err := identity.ParseIMSI(data)
			keep(Subscriber{IMSI: imsi}, err)
		case id.Has(diameter.SubscriptionIDType, diameter.EndUserNAI):
			nai, _ := identity.ParseNAI(data) // beside an IMSI it may be anything
			keep(Subscriber{NAI: nai}, nil)
		}
	}
	for info := range aaa.Groups(diameter.UserEquipmentInfo) {
		if info.Has(diameter.UserEquipmentInfoType, diameter.IMEISV) {
			keep(equipment(info.Text(diameter.UserEquipmentInfoValue)))
		}
	}
	extension := aaa.Group(diameter.UserEquipmentInfoExtension)
	for _, a := range [...]diameter.Attribute{diameter.UserEquipmentInfoIMEISV, diameter.UserEquipmentInfoIMEI} {
		if extension.Find(a) != nil {
			keep(equipment(extension.Text(a)))
		}
	}
	return s, discarded
}

func plmnOf(aaa *diameter.Message) string {
	plmn, _ := identity.ParsePLMN(aaa.Text(diameter.SGSNMCCMNC))
	return string(plmn.Public())
}

// equipment reads an IMEI or IMEISV. PCRFs send ASCII digits or TBCD; the length tells which.
func equipment(value string) (Subscriber, error) {
	if len(value) == 7 || len(value) == 8 {
		const nibbles = "0123456789abcdef"
		digits := make([]byte, 0, 16)
		for i := range len(value) {
			digits = append(digits, nibbles[value[i]&0xf], nibbles[value[i]>>4])
		}
		value = strings.TrimRight(string(digits), "f")
	}
	imei, err := identity.ParseIMEI(value)
	return Subscriber{IMEI: imei}, err
}
