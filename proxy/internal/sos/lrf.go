package sos

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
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

func (r *routing) askLRF(settings *settings.Settings, then func([]psap.Candidate, error)) {
	p := r.procedures
	hops := p.Forwarder.HopsTo(settings.LRF)
	if len(hops) == 0 {
		then(nil, errors.New("psap.lrf does not resolve"))
		return
	}
	q, req := &lrfQuery{relay: r.relay, timers: &p.Shard.Timers, then: then}, r.relay.Request().Clone()
	req.Add(message.Route, settings.LRF.Route)
	if cell := r.networkCell(); cell != "" {
		req.Add(message.PAccessNetworkInfo, cell)
	}
	if req.Method == message.INVITE {
		p.Dialogs.Changed(req.CallID, req.FromTag, Trying)
	}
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
		text, headers, _ := strings.Cut(message.ParseAddress(contact).URI, "?")
		if c := (psap.Candidate{Source: psap.SourceLRF, Headers: strings.Clone(headers)}); c.PSAP.UnmarshalText([]byte(text)) == nil {
			candidates = append(candidates, c)
		}
	}
	return candidates
}

// addLRFHeaders copies the key and the location that an LRF has put into a PSAP's URI (RFC 3261 19.1.5). It takes no field that could steer the request.
func addLRFHeaders(req *message.Message, headers string) {
	const maxFields, longest = 8, 1024
	fields := strings.SplitN(headers, "&", maxFields+1)
	var keys []string
	for _, field := range fields[:min(len(fields), maxFields)] {
		name, escaped, _ := strings.Cut(field, "=")
		value, err := url.PathUnescape(escaped)
		if err != nil || value == "" || len(value) > longest || strings.ContainsFunc(value, func(r rune) bool { return r < ' ' || r > '~' }) {
			continue
		}
		bracketed := value
		if !strings.Contains(value, "<") {
			bracketed = "<" + value + ">"
		}
		switch strings.ToLower(name) {
		case "p-asserted-identity":
			keys = append(keys, bracketed)
		case "geolocation":
			req.Set(message.Geolocation, strings.Join(append(slices.Collect(req.Values(message.Geolocation)), bracketed), ", "))
		case "geolocation-routing":
			if !req.Has(message.GeolocationRouting) { // the phone's word stands
				req.Add(message.GeolocationRouting, value)
			}
		case "call-info":
			req.Add(message.CallInfo, bracketed)
		}
	}
	if keys != nil {
		assertKeys(req, keys)
	}
}

// assertKeys puts an LRF's keys in place of the identities of the same scheme. One of the other stays, so that the PSAP can still call back (RFC 3325 9.1).
func assertKeys(req *message.Message, keys []string) {
	own := slices.Collect(req.Values(message.PAssertedIdentity))
	req.Set(message.PAssertedIdentity, keys...)
	keys = slices.Collect(req.Values(message.PAssertedIdentity))
	own = slices.DeleteFunc(own, func(identity string) bool {
		return slices.ContainsFunc(keys, func(key string) bool { return message.URIOf(key).IsSIP() == message.URIOf(identity).IsSIP() })
	})
	req.Set(message.PAssertedIdentity, strings.Join(append(keys, own...), ", "))
}
