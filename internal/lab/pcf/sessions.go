package pcf

import (
	"cmp"
	"encoding/json"
	"maps"
	"net/http"
	"net/netip"
	"slices"
	"strconv"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/policy/sbi"
)

const maxSessions = 2_000_000

// session is an application session.
type session struct {
	id, uri    string
	subscriber identity.Subscriber
	asked      requestData
	onLTE      bool // since an EPS fallback
}

// requestData is what it reads of an AppSessionContextReqData or an AppSessionContextUpdateData.
type requestData struct {
	IPv4        netip.Addr           `json:"ueIpv4,omitzero"`
	IPv6        netip.Addr           `json:"ueIpv6,omitzero"`
	SUPI        string               `json:"supi,omitempty"`
	Application string               `json:"afAppId,omitempty"`
	Requested   string               `json:"afReqData,omitempty"`
	Features    string               `json:"suppFeat"`
	NotifyURI   string               `json:"notifUri"`
	Events      subscription         `json:"evSubsc,omitzero"`
	Media       map[string]Component `json:"medComponents,omitempty"`
}

// Component is a MediaComponent.
type Component struct {
	Number int    `json:"medCompN"`
	Type   string `json:"medType"`
	Status string `json:"fStatus,omitempty"`
}

type subscription struct {
	Events    []event `json:"events"`
	NotifyURI string  `json:"notifUri"`
}

func (s subscription) has(name string) bool {
	return slices.ContainsFunc(s.Events, func(e event) bool { return e.Name == name })
}

type appSessionContext struct {
	Request  requestData   `json:"ascReqData,omitzero"`
	Response *responseData `json:"ascRespData,omitempty"`
	Events   *notification `json:"evsNotif,omitempty"`
}

type responseData struct {
	Identities []ueIdentityInfo `json:"ueIds,omitempty"`
	Features   string           `json:"suppFeat"`
}

type ueIdentityInfo struct {
	SUPI string `json:"supi,omitempty"`
	GPSI string `json:"gpsi,omitempty"`
	PEI  string `json:"pei,omitempty"`
}

func identitiesOf(s identity.Subscriber) (ids ueIdentityInfo) {
	const softwareVersion = "01"
	if s.IMSI != "" {
		ids.SUPI = "imsi-" + string(s.IMSI)
	} else if s.NAI != "" {
		ids.SUPI = "nai-" + string(s.NAI)
	}
	if s.MSISDN != "" {
		ids.GPSI = "msisdn-" + string(s.MSISDN)
	}
	if s.IMEI != "" {
		ids.PEI = "imeisv-" + string(s.IMEI) + softwareVersion
	}
	return ids
}

func (d *requestData) address() netip.Addr { return cmp.Or(d.IPv4, d.IPv6) }

func (s *Server) holder(addr netip.Addr) (identity.Subscriber, bool) {
	subscriber, attached := s.options.Subscribers[identity.PhoneAt(addr)]
	if !attached && s.options.DeriveOthers && addr.IsValid() {
		return pcrf.Derive(addr), true
	}
	return subscriber, attached
}

func (s *Server) create(r request) Answer {
	var c appSessionContext
	err := json.Unmarshal(r.body, &c)
	asked := c.Request
	if err != nil || asked.NotifyURI == "" || asked.Features == "" || asked.IPv4.IsValid() == asked.IPv6.IsValid() {
		return Problem(http.StatusBadRequest, "MANDATORY_IE_MISSING")
	}
	subscriber, attached := s.holder(asked.address())
	switch refusal := s.refusal(asked, true); {
	case !attached && s.options.Open5GS:
		return Problem(http.StatusNotFound, "")
	case !attached || asked.SUPI != "" && asked.SUPI != identitiesOf(subscriber).SUPI:
		return Problem(http.StatusInternalServerError, "PDU_SESSION_NOT_AVAILABLE")
	case refusal.Status != 0:
		return refusal
	case len(s.sessions) >= maxSessions:
		return Problem(http.StatusServiceUnavailable, "NF_CONGESTION")
	}
	s.stats.Opened++
	delete(asked.Media, "0") // the signalling has its flow already
	s.stats.Bearers += len(asked.Media)
	id := strconv.Itoa(s.stats.Opened) // as the open cores do, so a restart gives the same URIs out again
	a := &session{id: id, uri: r.root().URL(sbi.PolicyAuthorization, "/app-sessions/"+id), subscriber: subscriber, asked: asked}
	s.sessions[id] = a
	c = s.contextOf(a)
	if s.options.PLMN != "" && asked.Events.has(plmnChange) && !s.options.Open5GS {
		c.Events = s.notificationOf(a, event{Name: plmnChange})
	}
	s.locate(a)
	return Answer{Status: http.StatusCreated, Location: a.uri, Body: sbi.Encode(c)}
}

// refusal returns what an open core has against a request, or the zero Answer.
func (s *Server) refusal(asked requestData, create bool) Answer {
	foreign := func(c Component) bool { return c.Type != "AUDIO" && c.Type != "VIDEO" && c.Type != "CONTROL" }
	switch {
	case s.options.Open5GS && (len(asked.Media) == 0 || slices.ContainsFunc(slices.Collect(maps.Values(asked.Media)), foreign)):
		return Problem(http.StatusBadRequest, "")
	case s.options.Free5GC && create && len(asked.Media) == 0 && asked.Application == "":
		return Problem(http.StatusBadRequest, "ERROR_REQUEST_PARAMETERS")
	}
	return Answer{}
}

func (s *Server) contextOf(a *session) appSessionContext {
	c := appSessionContext{Request: requestData{IPv4: a.asked.IPv4, IPv6: a.asked.IPv6, Features: a.asked.Features, NotifyURI: a.asked.NotifyURI}}
	switch ids := identitiesOf(a.subscriber); {
	case s.options.Open5GS:
		c.Request.Features = "10"
	case s.options.Free5GC:
		c.Response = &responseData{Features: "0"}
	case a.asked.Requested == "UE_IDENTITY" && ids != ueIdentityInfo{}:
		c.Response = &responseData{Identities: []ueIdentityInfo{ids}, Features: a.asked.Features}
	default:
		c.Response = &responseData{Features: a.asked.Features}
	}
	return c
}

func (s *Server) notFound() Answer {
	if s.options.Open5GS {
		return Problem(http.StatusNotFound, "")
	}
	return Problem(http.StatusNotFound, "APPLICATION_SESSION_CONTEXT_NOT_FOUND")
}

func (s *Server) read(r request) Answer {
	a := s.sessions[r.http.PathValue("id")]
	switch {
	case a == nil:
		return s.notFound()
	case s.options.Open5GS:
		return Problem(http.StatusMethodNotAllowed, "")
	}
	return Answer{Status: http.StatusOK, Body: sbi.Encode(s.contextOf(a))}
}

func (s *Server) modify(r request) Answer {
	a := s.sessions[r.http.PathValue("id")]
	var c appSessionContext
	var whole bool
	if s.options.Free5GC { // it overlooks whatever is inside ascReqData
		whole = sbi.Decode(r.body, &c.Request)
	} else {
		whole = sbi.Decode(r.body, &c)
	}
	switch refusal := s.refusal(c.Request, false); {
	case a == nil:
		return s.notFound()
	case r.http.Header.Get("Content-Type") != "application/merge-patch+json":
		return Problem(http.StatusUnsupportedMediaType, "")
	case !whole:
		return Problem(http.StatusBadRequest, "INVALID_MSG_FORMAT")
	case refusal.Status != 0:
		return refusal
	}
	if a.asked.Media == nil {
		a.asked.Media = map[string]Component{}
	}
	maps.Copy(a.asked.Media, c.Request.Media)
	s.stats.Bearers += len(c.Request.Media)
	if c.Request.Events.NotifyURI != "" {
		a.asked.Events = c.Request.Events
		s.locate(a)
	}
	return Answer{Status: http.StatusNoContent}
}

func (s *Server) delete(r request) Answer {
	id := r.http.PathValue("id")
	if s.sessions[id] == nil {
		return s.notFound()
	}
	delete(s.sessions, id)
	return Answer{Status: http.StatusNoContent}
}

// Media returns the components that the sessions of an address have, in the order of their numbers.
func (s *Server) Media(addr netip.Addr) (all []Component) {
	s.each(addr, func(a *session) { all = slices.AppendSeq(all, maps.Values(a.asked.Media)) })
	slices.SortFunc(all, func(a, b Component) int { return cmp.Compare(a.Number, b.Number) })
	return all
}

// each calls f with s.mu held for each session of an address. It returns how many.
func (s *Server) each(addr netip.Addr, f func(*session)) (n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, a := range s.sessions {
		if identity.PhoneAt(a.asked.address()) == identity.PhoneAt(addr) {
			f(a)
			n++
		}
	}
	return n
}
