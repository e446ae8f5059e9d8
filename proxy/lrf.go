package proxy

import (
	"errors"
	"fmt"

	"github.com/pcscf/pcscf/internal/base/timer"
	"github.com/pcscf/pcscf/internal/location/psap"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// lrfQuery is a copy of an emergency request that an LRF redirects (TS 24.229 5.11.3).
type lrfQuery struct {
	relay  *relay
	client *transaction.Client
	timer  timer.Timer
	then   func([]psap.Candidate, error) // nil once called
}

func (a *attempt) askLRF(settings *settings, then func([]psap.Candidate, error)) {
	s, hops := a.shard, a.shard.hopsTo(settings.lrf)
	if len(hops) == 0 {
		then(nil, errors.New("psap.lrf does not resolve"))
		return
	}
	q, req := &lrfQuery{relay: a.relay, then: then}, a.relay.server.Request.Clone()
	req.Add(message.Route, settings.lrf.route)
	a.addLocation(req)
	s.timers.Set(&q.timer, settings.config.PSAP.Timeout, q)
	s.chooseTransport(req, hops[0], func(flow transport.Flow) {
		if q.then != nil {
			q.client = s.transactions.NewClient(req, flow, q)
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
	q.conclude(nil, errSilence)
}

func (q *lrfQuery) conclude(candidates []psap.Candidate, err error) {
	s, then := q.relay.shard, q.then
	if q.then = nil; then != nil {
		s.timers.Stop(&q.timer)
		s.step(q.relay, func() { then(candidates, err) })
	}
}
