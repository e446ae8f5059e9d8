package n5

import (
	"cmp"
	"errors"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/policy/sbi"
)

// This file is what the client reads of a PCF's answers.

var (
	errUnknownAddress = errors.New("nobody holds the address")
	errNoLocation     = errors.New("its answer does not say where the session is")
	errGone           = sbi.Problem{Status: http.StatusNotFound, Cause: "APPLICATION_SESSION_CONTEXT_NOT_FOUND"}
	errTimeout        = errors.New("no answer in time")
)

func problemIn(err error) sbi.Problem {
	p, _ := errors.AsType[sbi.Problem](err)
	return p
}

// isRefusal reports whether asking again would get the same answer.
func isRefusal(err error) bool {
	p := problemIn(err)
	passing := p.Status == http.StatusUnauthorized || p.Status == http.StatusRequestTimeout || p.MayBeOfTheWay()
	return p.Status/100 == 4 && !passing && !strings.Contains(p.Cause, "TEMPORARILY")
}

func lacksPDUSession(err error) bool { return problemIn(err).Cause == "PDU_SESSION_NOT_AVAILABLE" }

type appSessionContext struct {
	Request struct {
		IPv4      string `json:"ueIpv4"`
		Features  string `json:"suppFeat"` // where Open5GS puts its own
		NotifyURI string `json:"notifUri"`
	} `json:"ascReqData"`
	Response struct {
		Identities []ueIdentityInfo `json:"ueIds"`
		Features   string           `json:"suppFeat"`
	} `json:"ascRespData"`
	Events *eventsNotification `json:"evsNotif"`
}

type ueIdentityInfo struct {
	SUPI string `json:"supi"`
	GPSI string `json:"gpsi"`
	PEI  string `json:"pei"`
}

// lacks reports whether the PCF lists its features, and not this one.
func (a *appSessionContext) lacks(feature int) bool {
	mask := cmp.Or(a.Response.Features, a.Request.Features)
	digit := len(mask) - 1 - (feature-1)/4
	if mask == "" || digit < 0 {
		return mask != ""
	}
	bits, err := strconv.ParseUint(mask[digit:digit+1], 16, 4)
	return err == nil && bits&(1<<((feature-1)%4)) == 0
}

// subscriber reads the identities (TS 23.167 K.3 step 7b), and counts those that cannot be believed.
func (a *appSessionContext) subscriber(asked netip.Addr) (s identity.Subscriber, discarded int) {
	contradictory := false
	// What stands beside the SUPI is surely that subscriber's.
	slices.SortStableFunc(a.Response.Identities, func(x, y ueIdentityInfo) int { return cmp.Compare(len(y.SUPI), len(x.SUPI)) })
	for _, ids := range a.Response.Identities {
		for _, field := range [...]struct{ text, forms string }{{ids.SUPI, "imsi nai gci gli"}, {ids.GPSI, "msisdn extid"}, {ids.PEI, "imei imeisv mac eui"}} {
			found, ok := parseIdentity(field.text, field.forms)
			if !ok {
				discarded++
			}
			contradictory = contradictory || found.SUPI() != "" && found.Differs(s)
			s = s.Or(found.Genuine())
		}
	}
	if echoed, err := netip.ParseAddr(a.Request.IPv4); contradictory || err == nil && echoed != asked {
		return identity.Subscriber{}, discarded + 1
	}
	return s, discarded
}

// parseIdentity reads one of the forms of TS 29.571 5.3.2. Those of wireline access and the like are sound, but name nobody here.
func parseIdentity(text, forms string) (s identity.Subscriber, ok bool) {
	form, value, _ := strings.Cut(text, "-")
	var err error
	switch {
	case text == "":
	case !slices.Contains(strings.Fields(forms), form):
		return s, false
	case form == "imsi":
		s.IMSI, err = identity.ParseIMSI(value)
	case form == "nai":
		s.NAI, err = identity.ParseNAI(value)
	case form == "msisdn":
		s.MSISDN, err = identity.ParseMSISDN(value)
	case form == "imei" || form == "imeisv":
		s.IMEI, err = identity.ParseIMEI(value)
	}
	return s, err == nil
}
