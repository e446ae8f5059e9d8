// Package identity holds the identities of TS 23.003 as distinct types.
// The zero value of each means "not known".
package identity

import (
	"errors"
	"strings"
)

// IMSI is 6 to 15 digits: MCC, MNC and subscriber number (TS 23.003 2.2).
type IMSI string

// IMEI is the 14 digits that name a device: TAC and SNR. The check digit and
// the software version are left out, since sources disagree on them (RFC 7254).
type IMEI string

// MSISDN is an E.164 number in international form, without the plus sign.
type MSISDN string

// ParseIMSI checks an IMSI.
func ParseIMSI(s string) (IMSI, error) {
	if !Digits(s, 6, 15) {
		return "", errors.New("an IMSI is 6 to 15 digits")
	}
	return IMSI(s), nil
}

// ParseIMEI reads an IMEI or IMEISV, with or without hyphens.
func ParseIMEI(s string) (IMEI, error) {
	s = strings.ReplaceAll(s, "-", "")
	if !Digits(s, 14, 16) {
		return "", errors.New("an IMEI is 14 to 16 digits")
	}
	return IMEI(s[:14]), nil
}

// ParseMSISDN reads an international number, with or without the plus sign.
func ParseMSISDN(s string) (MSISDN, error) {
	s = strings.TrimPrefix(s, "+")
	if !Digits(s, 5, 15) {
		return "", errors.New("an MSISDN is 5 to 15 digits, country code first")
	}
	return MSISDN(s), nil
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (i *IMSI) UnmarshalText(text []byte) (err error) {
	*i, err = ParseIMSI(string(text))
	return err
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (i *IMEI) UnmarshalText(text []byte) (err error) {
	*i, err = ParseIMEI(string(text))
	return err
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (m *MSISDN) UnmarshalText(text []byte) (err error) {
	*m, err = ParseMSISDN(string(text))
	return err
}

// IMEIFromInstance reads the IMEI URN of a +sip.instance value (RFC 7255).
// Any other instance, such as a UUID, gives the zero IMEI.
func IMEIFromInstance(instance string) IMEI {
	const prefix = "urn:gsma:imei:"
	urn := strings.Trim(instance, `"<> `)
	if len(urn) < len(prefix) || !strings.EqualFold(urn[:len(prefix)], prefix) {
		return ""
	}
	digits, _, _ := strings.Cut(urn[len(prefix):], ";")
	imei, _ := ParseIMEI(digits)
	return imei
}

// URN returns the IMEI as RFC 7254 writes it.
func (i IMEI) URN() string {
	return "urn:gsma:imei:" + string(i[:8]) + "-" + string(i[8:]) + "-0"
}

// URI returns the tel URI of the number.
func (m MSISDN) URI() string { return "tel:+" + string(m) }

// Masked keeps the network part, which tells an operator whose roamer it is.
func (i IMSI) Masked() string { return mask(string(i), 5) }

// Masked keeps the TAC, which tells the model.
func (i IMEI) Masked() string { return mask(string(i), 8) }

// Masked keeps about the country code.
func (m MSISDN) Masked() string { return mask(string(m), 2) }

func mask(s string, keep int) string {
	keep = min(keep, len(s))
	return s[:keep] + strings.Repeat("*", len(s)-keep)
}

// Digits reports whether s is between least and most ASCII digits.
func Digits(s string, least, most int) bool {
	for i := range len(s) {
		if s[i] < '0' || s[i] > '9' {
			return false
		}
	}
	return len(s) >= least && len(s) <= most
}
