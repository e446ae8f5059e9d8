package n5

import (
	"cmp"
	"strings"

	"github.com/pcscf/pcscf/internal/ims/identity"
)

type plmnIDNid struct {
	MCC string `json:"mcc"`
	MNC string `json:"mnc"`
	NID string `json:"nid"`
}

func (p plmnIDNid) network() identity.PLMN {
	if !identity.Digits(p.MCC, 3, 3) || !identity.Digits(p.MNC, 2, 3) {
		return ""
	}
	return identity.PLMN(p.MCC + p.MNC).WithNID(p.NID)
}

// userLocation has neither if the phone is on Wi-Fi or a wire.
type userLocation struct {
	NR    radioLocation `json:"nrLocation"`
	EUTRA radioLocation `json:"eutraLocation"`
}

type radioLocation struct {
	TAI        area `json:"tai"`
	NCGI       area `json:"ncgi"`
	ECGI       area `json:"ecgi"`
	IgnoreTAI  bool `json:"ignoreTai"`
	IgnoreNCGI bool `json:"ignoreNcgi"`
	IgnoreECGI bool `json:"ignoreEcgi"`
}

// area is a Tai, an Ncgi or an Ecgi.
type area struct {
	PLMN      plmnIDNid `json:"plmnId"`
	NID       string    `json:"nid"`
	TAC       string    `json:"tac"`
	NRCell    string    `json:"nrCellId"`
	EUTRACell string    `json:"eutraCellId"`
}

func (a area) network() identity.PLMN { return a.PLMN.network().WithNID(a.NID) }

// accessNetworkInfo returns a P-Access-Network-Info value, or "".
func (l userLocation) accessNetworkInfo() string {
	return cmp.Or(l.NR.describe(true), l.EUTRA.describe(false))
}

func (l radioLocation) describe(nr bool) string {
	class, tac, cell, cellArea := "3GPP-E-UTRAN", "0000", hexOf(l.ECGI.EUTRACell, 7), l.ECGI
	if nr {
		class, tac, cell, cellArea = "3GPP-NR", "000000", hexOf(l.NCGI.NRCell, 9), l.NCGI
	}
	var network identity.PLMN
	if code := cmp.Or(hexOf(l.TAI.TAC, 4), hexOf(l.TAI.TAC, 6)); code != "" && !l.IgnoreTAI {
		network, tac = l.TAI.network(), tac[min(len(code), len(tac)):]+code
	}
	if cell == "" || l.IgnoreNCGI || l.IgnoreECGI || cellArea.network() == "" {
		cell = ""
	} else if own := cellArea.network(); own != network.Public() { // else the tracking area may have the NID
		network = own
	}
	if network == "" {
		return ""
	}
	id := string(network.Public()) + tac + cell
	if nr {
		id += network.NID()
	}
	return class + ";utran-cell-id-3gpp=" + id + ";network-provided"
}

// hexOf returns so many hex digits in upper case, or "".
func hexOf(text string, digits int) string {
	if len(text) != digits || strings.Trim(text, "0123456789abcdefABCDEF") != "" {
		return ""
	}
	return strings.ToUpper(text)
}
