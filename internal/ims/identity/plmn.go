package identity

import (
	"errors"
	"strings"
)

// PLMN is a mobile network: three MCC digits, then two or three MNC digits.
type PLMN string

// ParsePLMN reads 001-01, 001/01, "001 01" or 00101.
func ParsePLMN(s string) (PLMN, error) {
	if i := strings.IndexAny(s, "-/ "); i == 3 {
		s = s[:3] + s[4:]
	}
	if !Digits(s, 5, 6) {
		return "", errors.New("write a PLMN as three MCC digits and two or three MNC digits, such as 001-01")
	}
	return PLMN(s), nil
}

func (p PLMN) String() string {
	if p == "" {
		return ""
	}
	return string(p[:3]) + "-" + string(p[3:])
}

// Domain returns the home network domain (TS 23.003 13.2).
func (p PLMN) Domain() string {
	mnc := string(p[3:])
	if len(mnc) == 2 {
		mnc = "0" + mnc
	}
	return "ims.mnc" + mnc + ".mcc" + string(p[:3]) + ".3gppnetwork.org"
}

// Among returns the network in the list that issued the IMSI, or the zero PLMN.
func (i IMSI) Among(list []PLMN) PLMN {
	for _, p := range list {
		if strings.HasPrefix(string(i), string(p)) {
			return p
		}
	}
	return ""
}

// Home returns the network that issued the IMSI. An IMSI does not show the
// length of its MNC, so a known network decides, else the custom of the country.
func (i IMSI) Home(known []PLMN) PLMN {
	if p := i.Among(known); p != "" {
		return p
	}
	switch i[:3] {
	case "302", "310", "311", "312", "313", "314", "315", "316", "334", "338",
		"342", "344", "346", "348", "365", "708", "722", "732":
		return PLMN(i[:6])
	}
	return PLMN(i[:5])
}

// HomeByDomain returns the reading of the IMSI that has this home network
// domain, or the zero PLMN if neither has.
func (i IMSI) HomeByDomain(domain string) PLMN {
	for _, p := range []PLMN{PLMN(i[:5]), PLMN(i[:6])} {
		if strings.EqualFold(domain, p.Domain()) {
			return p
		}
	}
	return ""
}

// URI returns the IMSI-derived public identity (TS 23.003 13.4B).
func (i IMSI) URI(home PLMN) string { return "sip:" + string(i) + "@" + home.Domain() }

// MarshalText implements encoding.TextMarshaler.
func (p PLMN) MarshalText() ([]byte, error) { return []byte(p), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (p *PLMN) UnmarshalText(text []byte) (err error) {
	*p, err = ParsePLMN(string(text))
	return err
}
