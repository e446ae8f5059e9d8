package identity

import (
	"cmp"
	"net/netip"
	"strings"
)

// Subscriber is what the network knows of whoever holds an address.
// Any field can be missing: a phone without a SIM has only an IMEI.
type Subscriber struct {
	IMSI   IMSI   `json:"imsi,omitempty"`
	IMEI   IMEI   `json:"imei,omitempty"`
	MSISDN MSISDN `json:"msisdn,omitempty"`
	NAI    NAI    `json:"nai,omitempty"` // only without an IMSI
}

// SUPI returns the permanent identity: the IMSI, else the NAI, else "".
func (s Subscriber) SUPI() string { return cmp.Or(string(s.IMSI), string(s.NAI)) }

// Known reports whether s holds any identity.
func (s Subscriber) Known() bool { return s != Subscriber{} }

// Same reports whether s and o are provably one subscriber.
func (s Subscriber) Same(o Subscriber) bool {
	a, b := s.shared(o)
	return a != "" && a == b
}

// Differs reports whether s and o are provably two subscribers. With no kind
// of identity in common they are neither the same nor different.
func (s Subscriber) Differs(o Subscriber) bool {
	a, b := s.shared(o)
	return a != b
}

// shared returns the strongest kind of identity that both have.
func (s Subscriber) shared(o Subscriber) (a, b string) {
	switch {
	// On Rx a NAI may be a login that many share, so it does not outweigh their numbers.
	case s.SUPI() != "" && o.SUPI() != "" && (s.IMSI != "" || s.NAI != o.NAI || s.MSISDN == "" || o.MSISDN == ""):
		return s.SUPI(), o.SUPI()
	case s.MSISDN != "" && o.MSISDN != "":
		return string(s.MSISDN), string(o.MSISDN)
	case s.IMEI != "" && o.IMEI != "":
		return string(s.IMEI), string(o.IMEI)
	}
	return "", ""
}

// Or fills the gaps of s from o.
func (s Subscriber) Or(o Subscriber) Subscriber {
	s = Subscriber{IMSI: cmp.Or(s.IMSI, o.IMSI), IMEI: cmp.Or(s.IMEI, o.IMEI), MSISDN: cmp.Or(s.MSISDN, o.MSISDN), NAI: cmp.Or(s.NAI, o.NAI)}
	if s.IMSI != "" {
		s.NAI = ""
	}
	return s
}

// Genuine returns s without the identities that are all zeros. Networks send those
// for "none" (TS 23.003 3.3), so any number of subscribers share them.
func (s Subscriber) Genuine() Subscriber {
	return Subscriber{IMSI: unlessZeros(s.IMSI), IMEI: unlessZeros(s.IMEI), MSISDN: unlessZeros(s.MSISDN), NAI: s.NAI}
}

func unlessZeros[T ~string](digits T) T {
	if strings.TrimLeft(string(digits), "0") == "" {
		return ""
	}
	return digits
}

// Phone names a phone by what the packet core vouches for: its IPv4 address,
// or the /64 from which it picks its IPv6 addresses (TS 23.167 K.2.4).
// It is a plain array, so that packages below this one can take it as a key.
type Phone [16]byte

// PhoneAt returns the phone that sends from addr.
func PhoneAt(addr netip.Addr) Phone {
	p := Phone(addr.As16())
	if !addr.Unmap().Is4() {
		clear(p[8:])
	}
	return p
}

// Bytes returns the phone in a form fit for hashing.
func (p Phone) Bytes() [16]byte { return p }

func (p Phone) String() string {
	addr := netip.AddrFrom16(p).Unmap()
	if addr.Is4() {
		return addr.String()
	}
	return addr.String() + "/64"
}

// ParsePhone reads what String wrote.
func ParsePhone(text string) (Phone, error) {
	addr, err := netip.ParseAddr(strings.TrimSuffix(text, "/64"))
	return PhoneAt(addr), err
}
