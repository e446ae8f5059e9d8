package identity

import (
	"errors"
	"iter"
	"slices"
	"strings"
)

// PLMN is a mobile network: three MCC digits, then two or three MNC digits. A private network
// (SNPN) shares those with others, so a colon and its NID of 11 hex digits follow (TS 23.003 12.7).
type PLMN string

const nidDigits = 11

// ParsePLMN reads 001-01, 001/01, "001 01" or 00101, and a NID after any of them, as in 999-70-000007ED9D5.
func ParsePLMN(s string) (PLMN, error) {
	var nid string
	if i := len(s) - nidDigits - 1; i > 0 && strings.ContainsAny(s[i:i+1], "-/: ") {
		s, nid = s[:i], s[i+1:]
	}
	if i := strings.IndexAny(s, "-/ "); i == 3 {
		s = s[:3] + s[4:]
	}
	if !Digits(s, 5, 6) || nid != "" && !isNID(nid) {
		return "", errors.New("write a PLMN as three MCC digits and two or three MNC digits, such as 001-01; a private network adds its NID of 11 hex digits, as in 999-70-000007ED9D5")
	}
	return PLMN(s).WithNID(nid), nil
}

func isNID(s string) bool {
	return len(s) == nidDigits && strings.Trim(s, "0123456789abcdefABCDEF") == ""
}

// WithNID returns the private network, or p itself if nid is none.
func (p PLMN) WithNID(nid string) PLMN {
	if p == "" || !isNID(nid) {
		return p
	}
	return p.Public() + ":" + PLMN(strings.ToUpper(nid))
}

// Public returns the MCC and MNC alone.
func (p PLMN) Public() PLMN {
	digits, _, _ := strings.Cut(string(p), ":")
	return PLMN(digits)
}

// NID returns that of a private network, or "".
func (p PLMN) NID() string {
	_, nid, _ := strings.Cut(string(p), ":")
	return nid
}

// As returns the name under which a list would have the network. A list that
// names no NID for some MCC and MNC does not tell their private networks apart.
func (p PLMN) As(list iter.Seq[PLMN]) PLMN {
	if p.NID() == "" {
		return p
	}
	for listed := range list {
		if listed.NID() != "" && listed.Public() == p.Public() {
			return p
		}
	}
	return p.Public()
}

// In reports whether a list has the network.
func (p PLMN) In(list []PLMN) bool { return slices.Contains(list, p.As(slices.Values(list))) }

func (p PLMN) String() string {
	if p == "" {
		return ""
	}
	return string(p[:3]) + "-" + strings.Replace(string(p[3:]), ":", "-", 1)
}

// Domain returns the home network domain (TS 23.003 13.2).
func (p PLMN) Domain() string {
	if nid := p.NID(); nid != "" {
		return "ims.nid" + strings.ToLower(nid) + "." + p.Public().realm()
	}
	return "ims." + p.realm()
}

func (p PLMN) realm() string {
	mnc := string(p[3:])
	if len(mnc) == 2 {
		mnc = "0" + mnc
	}
	return "mnc" + mnc + ".mcc" + string(p[:3]) + ".3gppnetwork.org"
}

// ByDomain returns the network of this MCC and MNC that a domain of its IMS or its 5G core names, or the zero PLMN.
func (p PLMN) ByDomain(domain string) PLMN {
	labels, ok := strings.CutSuffix(bareRealm(domain), p.Public().realm())
	switch nid := strings.TrimSuffix(strings.TrimPrefix(labels, "nid"), "."); {
	case ok && labels == "":
		return p.Public()
	case ok && isNID(nid):
		return p.WithNID(nid)
	}
	return ""
}

// Among returns the network in the list that issued the IMSI, or the zero PLMN.
func (i IMSI) Among(list []PLMN) PLMN {
	for _, p := range list {
		if strings.HasPrefix(string(i), string(p.Public())) {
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
		if named := p.ByDomain(domain); named != "" {
			return named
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
