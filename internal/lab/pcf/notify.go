package pcf

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/policy/sbi"
)

// The events.
const (
	aniReport   = "ANI_REPORT"
	plmnChange  = "PLMN_CHG"
	epsFallback = "EPS_FALLBACK"
	failure     = "FAILED_RESOURCES_ALLOCATION"
)

// Cell is a tracking area and an NR cell. After an EPS fallback, a phone is in the LTE cell with its low 28 bits.
type Cell struct{ TAC, NCI uint64 }

// MarshalText implements encoding.TextMarshaler.
func (c Cell) MarshalText() ([]byte, error) {
	if c == (Cell{}) {
		return nil, nil
	}
	return fmt.Appendf(nil, "%06X:%09X", c.TAC, c.NCI), nil
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (c *Cell) UnmarshalText(text []byte) error {
	area, cell, _ := strings.Cut(string(text), ":")
	tac, badTAC := strconv.ParseUint(area, 16, 24)
	nci, badNCI := strconv.ParseUint(cell, 16, 36)
	if badTAC != nil || badNCI != nil {
		return errors.New("write the tracking area and the NR cell in hex, such as 000001:000000101")
	}
	*c = Cell{tac, nci}
	return nil
}

type notification struct {
	Subscription string    `json:"evSubsUri"`
	Events       []event   `json:"evNotifs"`
	PLMN         plmnID    `json:"plmnId,omitzero"`
	Location     *location `json:"ueLoc,omitempty"`
	NoNetLoc     string    `json:"noNetLocSupp,omitempty"`
}

type event struct {
	Name  string  `json:"event"`
	Flows []flows `json:"flows,omitempty"`
}

type flows struct {
	Component int `json:"medCompN"`
}

type plmnID struct {
	MCC string `json:"mcc"`
	MNC string `json:"mnc"`
	NID string `json:"nid,omitempty"`
}

func plmnIDOf(p identity.PLMN) plmnID {
	if p == "" {
		return plmnID{}
	}
	return plmnID{string(p[:3]), string(p.Public()[3:]), p.NID()}
}

type location struct {
	NR    radioLocation `json:"nrLocation,omitzero"`
	EUTRA radioLocation `json:"eutraLocation,omitzero"`
}

type radioLocation struct {
	TAI  area `json:"tai"`
	NCGI area `json:"ncgi,omitzero"`
	ECGI area `json:"ecgi,omitzero"`
}

type area struct {
	PLMN      plmnID `json:"plmnId"`
	TAC       string `json:"tac,omitempty"`
	NRCell    string `json:"nrCellId,omitempty"`
	EUTRACell string `json:"eutraCellId,omitempty"`
	NID       string `json:"nid,omitempty"`
}

func (c Cell) in(network identity.PLMN, onLTE bool) *location {
	plmn, nid := plmnIDOf(network.Public()), network.NID()
	if onLTE {
		return &location{EUTRA: radioLocation{
			TAI: area{PLMN: plmn, TAC: fmt.Sprintf("%04x", c.TAC&0xffff)}, ECGI: area{PLMN: plmn, EUTRACell: fmt.Sprintf("%07x", c.NCI&0xfffffff)},
		}}
	}
	return &location{NR: radioLocation{
		TAI: area{PLMN: plmn, TAC: fmt.Sprintf("%06x", c.TAC), NID: nid}, NCGI: area{PLMN: plmn, NRCell: fmt.Sprintf("%09x", c.NCI), NID: nid},
	}}
}

// notificationOf and the other unexported methods of this file need s.mu.
func (s *Server) notificationOf(a *session, e event) *notification {
	o, n := &s.options, &notification{Subscription: a.uri + "/events-subscription", Events: []event{e}}
	switch {
	case e.Name == plmnChange && o.Free5GC:
		n.PLMN = plmnIDOf(o.PLMN.Public())
	case e.Name == plmnChange:
		n.PLMN = plmnIDOf(o.PLMN)
	case e.Name != aniReport:
	case o.Cell == Cell{} || o.PLMN == "":
		n.NoNetLoc = "ANR_NOT_SUPPORTED"
	default:
		n.Location = o.Cell.in(o.PLMN, a.onLTE)
	}
	return n
}

func (s *Server) locate(a *session) { s.notify(a, event{Name: aniReport}, s.options.LocationDelay) }

func (s *Server) notify(a *session, e event, delay time.Duration) {
	if a.asked.Events.has(e.Name) && !s.options.Open5GS && (!s.options.Free5GC || e.Name == plmnChange) {
		s.post(a, Notify, a.asked.Events.NotifyURI, sbi.Encode(s.notificationOf(a, e)), delay)
	}
}

func (s *Server) terminate(a *session, cause string) {
	s.post(a, Terminate, a.asked.NotifyURI, sbi.Encode(map[string]string{"termCause": cause, "resUri": a.uri}), 0)
}

// post sends in the background. A session whose termination is not taken is forgotten, since no delete will come.
func (s *Server) post(a *session, operation Operation, uri string, body []byte, delay time.Duration) {
	if s.ctx.Err() != nil {
		return
	}
	s.running.Go(func() {
		if !s.sleep(delay) {
			return
		}
		s.mu.Lock()
		s.observe(Message{Operation: operation, Body: body}, false)
		s.mu.Unlock()
		status := s.exchange(uri+"/"+string(operation), body)
		s.mu.Lock()
		defer s.mu.Unlock()
		if status != 0 {
			s.observe(Message{Operation: operation, Status: status}, true)
		}
		if operation == Terminate && status != http.StatusNoContent {
			delete(s.sessions, a.id)
		}
	})
}

// exchange returns 0 if there is no answer. It does not need s.mu.
func (s *Server) exchange(uri string, body []byte) (status int) {
	ctx, cancel := context.WithTimeout(s.ctx, 5*time.Second)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, uri, bytes.NewReader(body))
	if err != nil {
		return 0
	}
	req.Header.Set("Content-Type", sbi.JSON)
	res, err := s.notifier.RoundTrip(req)
	if err != nil {
		return 0
	}
	_, _ = io.Copy(io.Discard, res.Body) // or the stream would be reset
	_ = res.Body.Close()
	return res.StatusCode
}

// Release asks for the end of each session of an address, as when its phone detaches. It returns how many.
func (s *Server) Release(addr netip.Addr) int {
	return s.each(addr, func(a *session) { s.terminate(a, "PDU_SESSION_TERMINATION") })
}

// AbortCalls asks, with a cause, for the end of each session of an address that has media. The phone stays attached.
func (s *Server) AbortCalls(addr netip.Addr, cause string) {
	s.each(addr, func(a *session) {
		if len(a.asked.Media) > 0 {
			s.terminate(a, cause)
		}
	})
}

// LoseBearer reports that each session of an address has lost its flows. It returns how many.
func (s *Server) LoseBearer(addr netip.Addr) int {
	return s.each(addr, func(a *session) { s.notify(a, event{Name: failure}, 0) })
}

// LoseMedia is LoseBearer for one media component.
func (s *Server) LoseMedia(addr netip.Addr, number int) int {
	return s.each(addr, func(a *session) { s.notify(a, event{failure, []flows{{number}}}, 0) })
}

// FallBack reports that each session of an address has moved to LTE. It returns how many.
func (s *Server) FallBack(addr netip.Addr) int {
	return s.each(addr, func(a *session) {
		a.onLTE = true
		s.notify(a, event{Name: epsFallback}, 0)
	})
}

// Roam makes another network serve every phone, and reports that.
func (s *Server) Roam(to identity.PLMN) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.options.PLMN = to
	for _, a := range s.sessions {
		s.notify(a, event{Name: plmnChange}, 0)
	}
}
