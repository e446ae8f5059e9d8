package n5

import (
	"cmp"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/policy"
	"github.com/pcscf/pcscf/internal/policy/sbi"
)

const (
	notifyPath = "/n5/"
	// pduSessionTermination is the only cause which means that the address is free.
	pduSessionTermination = "PDU_SESSION_TERMINATION"

	maxEarly, maxRelocations = 8, 16
)

type eventsNotification struct {
	Subscription string `json:"evSubsUri"`
	Events       []struct {
		Event string  `json:"event"`
		Flows []flows `json:"flows"`
	} `json:"evNotifs"`
	Failures []struct {
		Status string  `json:"mcResourcStatus"`
		Flows  []flows `json:"flows"`
	} `json:"failedResourcAllocReports"`
	Location userLocation `json:"ueLoc"`
	Located  string       `json:"ueLocTime"`
	NoNetLoc string       `json:"noNetLocSupp"`
	PLMN     plmnIDNid    `json:"plmnId"`
}

type flows struct {
	Component int `json:"medCompN"`
}

type terminationInfo struct {
	Cause    string `json:"termCause"`
	Resource string `json:"resUri"`
}

// ServeHTTP takes a PCF's notifications. Only the PCF knows a session's key, so whoever has it is believed.
func (c *Client) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	_, rest, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, strings.TrimPrefix(string(c.config.NRF.Own), string(c.config.NRF.Own.Origin()))), notifyPath)
	key, operation, _ := strings.Cut(rest, "/")
	c.mu.Lock()
	a := c.byKey[key]
	c.mu.Unlock()
	var events eventsNotification
	var termination terminationInfo
	refuse := func(status int, cause, label string) {
		c.countNotification(label)
		w.Header().Set("Content-Type", "application/problem+json")
		w.WriteHeader(status)
		_, _ = w.Write(sbi.Encode(sbi.Problem{Status: status, Cause: cause}))
	}
	switch {
	case a == nil || operation != "notify" && operation != "terminate":
		refuse(http.StatusNotFound, "RESOURCE_CONTEXT_NOT_FOUND", "unknown_session")
		return
	case r.Method != http.MethodPost:
		refuse(http.StatusMethodNotAllowed, "", "malformed")
		return
	case operation == "notify":
		sbi.Decode(sbi.ReadBody(r.Body, r.ContentLength, sbi.MaxBody), &events)
	default:
		sbi.Decode(sbi.ReadBody(r.Body, r.ContentLength, sbi.MaxBody), &termination)
	}
	if len(events.Events) == 0 && termination.Cause == "" {
		refuse(http.StatusBadRequest, "INVALID_MSG_FORMAT", "malformed")
		return
	}
	w.WriteHeader(http.StatusNoContent)
	if termination.Cause != "" {
		_ = http.NewResponseController(w).Flush() // so that the delete follows the answer
		c.terminated(a, termination)
	} else {
		c.notified(a, &events)
	}
}

func (c *Client) countNotification(label string) {
	c.config.Metrics.N5Notifications.WithLabelValues(label).Inc()
}

// name notes an appSession's URI, in case the answer to its create is lost. c.mu is held.
func (c *Client) name(a *appSession, uri string) {
	const longest = 1024
	if a.named == "" && len(uri) <= longest && strings.Contains(uri, "/app-sessions/") {
		a.named = uri
	}
	if a.abandoned && c.deleteIfNamed(a) {
		c.forget(a)
	}
}

func (c *Client) notified(a *appSession, e *eventsNotification) {
	s := a.session
	s.lock()
	defer s.unlock()
	switch {
	case a.uri == "":
		c.name(a, strings.TrimSuffix(e.Subscription, "/events-subscription"))
		if len(a.early) < maxEarly && !a.abandoned {
			a.early = append(a.early, e)
		}
	case s.current == a:
		s.hear(e)
	}
}

func (c *Client) terminated(a *appSession, t terminationInfo) {
	c.countNotification("terminate")
	c.mu.Lock()
	sharers := slices.Clone(c.byURI[a.uri])
	if a.uri == "" {
		c.name(a, t.Resource)
	}
	c.mu.Unlock()
	if !slices.Contains(sharers, a) {
		sharers = []*appSession{a}
	}
	for _, a := range sharers {
		a.session.lock()
		repeated := a.termination == t.Cause
		a.termination = t.Cause
		if !repeated {
			a.session.abort(a)
		}
		a.session.unlock()
	}
}

func ageOf(at time.Time) time.Duration {
	if at.IsZero() {
		return 0
	}
	return max(0, time.Since(at))
}

// hear takes the events of a notification or an answer. Client.mu is held.
func (s *session) hear(e *eventsNotification) {
	if e == nil {
		return
	}
	var lost []int
	var failed, reported, moved bool
	for _, event := range e.Events {
		label := "other"
		switch event.Event {
		case aniReport:
			label, reported = "location", true
		case plmnChange:
			label = "plmn_change"
			moved = moved || s.plmn != "" && s.plmn != e.PLMN.network()
		case epsFallback: // the call and its session go on, in an LTE cell
			label, moved, s.fellBack = "eps_fallback", moved || !s.fellBack, true
		case failedResourcesAllocation:
			label, failed, lost = "failed_allocation", true, appendComponents(lost, event.Flows)
		}
		s.client.countNotification(label)
	}
	s.plmn = cmp.Or(e.PLMN.network(), s.plmn)
	at, _ := time.Parse(time.RFC3339, e.Located)
	switch location := e.Location.accessNetworkInfo(); {
	case location != "" && !at.IsZero() && at.Before(s.locatedAt): // it was overtaken
	case location != "":
		s.located, s.locatedAt = true, at
		s.tell(policy.Event{Kind: policy.Located, Location: location, Age: ageOf(at)})
	case reported || e.NoNetLoc != "" && e.NoNetLoc != "TZR_NOT_SUPPORTED":
		s.cannotLocate()
	case moved && s.request.Locate && s.relocations < maxRelocations:
		s.located, s.relocations = false, s.relocations+1
		s.queue(update{})
	}
	inactive := len(e.Failures) == 0
	for _, report := range e.Failures {
		if report.Status != "ACTIVE" {
			inactive, lost = true, appendComponents(lost, report.Flows)
		}
	}
	if failed && inactive {
		s.tell(policy.Event{Kind: policy.BearerLost, Media: lost})
	}
}

func appendComponents(numbers []int, all []flows) []int {
	for _, f := range all {
		numbers = append(numbers, f.Component)
	}
	return numbers
}

func (s *session) cannotLocate() {
	if s.request.Locate && !s.located {
		s.located = true
		s.tell(policy.Event{Kind: policy.NotLocated})
	}
}
