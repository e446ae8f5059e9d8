package sos

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/pcscf/pcscf/internal/base/timer"
	"github.com/pcscf/pcscf/internal/location/psap"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/proxy/internal/relay"
	"github.com/pcscf/pcscf/proxy/internal/settings"
)

// lrfQuery is a copy of an emergency request that an LRF redirects (TS 24.229 5.11.3).
type lrfQuery struct {
	relay  *relay.Relay
	timers *timer.Queue
	client *transaction.Client
	timer  timer.Timer
	then   func([]psap.Candidate, error) // nil once called
}

func (a *attempt) askLRF(settings *settings.Settings, then func([]psap.Candidate, error)) {
	p := a.procedures
	hops := p.Forwarder.HopsTo(settings.LRF)
	if len(hops) == 0 {
		then(nil, errors.New("psap.lrf does not resolve"))
		return
	}
	q, req := &lrfQuery{relay: a.relay, timers: &p.Shard.Timers, then: then}, a.relay.Request().Clone()
	req.Add(message.Route, settings.LRF.Route)
	a.call.AddLocation(req)
	q.timers.Set(&q.timer, settings.Config.PSAP.Timeout, q)
	p.Forwarder.Send(req, hops[0], q, func(client *transaction.Client) {
		q.client = client
		if q.then == nil { // its time ran out while it waited for a connection
			client.Cancel(nil)
		}
	})
}

// Response implements transaction.User.
func (q *lrfQuery) Response(res *message.Message) {
	if candidates := redirectedTo(res); res.Status/100 == 3 && len(candidates) > 0 {
		q.conclude(candidates, nil)
	} else if !res.Status.Provisional() {
		q.conclude(nil, fmt.Errorf("the LRF answered %d", res.Status))
	}
}

// Failure implements transaction.User.
func (q *lrfQuery) Failure(err error) { q.conclude(nil, err) }

// Fire implements timer.Handler.
func (q *lrfQuery) Fire() {
	if q.client != nil {
		q.client.Cancel(nil)
	}
	q.conclude(nil, relay.ErrSilence)
}

func (q *lrfQuery) conclude(candidates []psap.Candidate, err error) {
	then := q.then
	if then == nil {
		return
	}
	q.then = nil
	q.timers.Stop(&q.timer)
	q.relay.Step(func() { then(candidates, err) })
}

// redirectedTo returns the PSAPs in an LRF's 3xx, the most preferred first.
func redirectedTo(res *message.Message) (candidates []psap.Candidate) {
	preference := func(contact string) float64 {
		q, _ := strconv.ParseFloat(cmp.Or(message.ParseAddress(contact).Params.Get("q"), "1"), 64)
		return q
	}
	for _, contact := range slices.SortedStableFunc(res.Values(message.Contact), func(a, b string) int { return cmp.Compare(preference(b), preference(a)) }) {
		text, _, _ := strings.Cut(message.ParseAddress(contact).URI, "?")
		if c := (psap.Candidate{Source: psap.SourceLRF}); c.PSAP.UnmarshalText([]byte(text)) == nil {
			candidates = append(candidates, c)
		}
	}
	return candidates
}
