package proxy

import (
	"context"
	"crypto/rand"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/proxy/internal/relay"
	"github.com/pcscf/pcscf/proxy/internal/replica"
)

// A listing of the site goes over the replicas' link, which carries calls too. So it goes in small parts, with pauses.
const (
	maxFromReplica, partSize = 5000, 50
	partPause                = 10 * time.Millisecond
	// A replica sends a sign of life each second while it searches. One of an earlier release sends nothing.
	replicaSilence, longestSearch = 3 * time.Second, 2 * time.Minute
)

type listingQuery struct {
	Ref   string           `json:"ref"`
	Query callrecord.Query `json:"query"`
}

type listingPart struct {
	Ref     string             `json:"ref"`
	From    replica.ID         `json:"from"`
	Number  int                `json:"number"`  // from 1; a sign of life has none
	Started time.Time          `json:"started"` // of that replica
	Last    bool               `json:"last,omitempty"`
	Listing callrecord.Listing `json:"listing"`
}

// listings asks the other replicas for their attempts, and answers them.
type listings struct {
	queries *replica.Topic[listingQuery, struct{}]
	parts   *replica.Topic[listingPart, struct{}]
	waiting sync.Map      // by Ref, a chan listingPart
	turns   chan struct{} // bound the searches for others
}

func (n *node) joinListings() {
	l := &n.listings
	l.turns = make(chan struct{}, 4)
	l.parts = replica.NewTopic(n.replicas, "listing-part", func(part listingPart, reply func(struct{}, bool)) {
		if inbox, ours := l.waiting.Load(part.Ref); ours {
			select {
			case inbox.(chan listingPart) <- part:
			default: // its number will be missed
			}
		}
		reply(struct{}{}, false)
	})
	l.queries = replica.NewTopic(n.replicas, "listing", func(q listingQuery, reply func(struct{}, bool)) {
		select {
		case l.turns <- struct{}{}:
			go n.answerListing(q)
		default: // the asker says that the list is incomplete
		}
		reply(struct{}{}, false)
	})
}

func (n *node) answerListing(q listingQuery) {
	l, found := &n.listings, make(chan callrecord.Listing, 1)
	defer func() { <-l.turns }()
	go func() {
		own, err := n.findOwn(n.stopped, q.Query, maxFromReplica)
		if err != nil {
			own.Incomplete = []string{err.Error()}
		}
		found <- own
	}()
	part := listingPart{Ref: q.Ref, From: n.replicas.Self(), Started: n.started}
	var all callrecord.Listing
	for searching := true; searching; {
		select {
		case all = <-found:
			searching = false
		case <-time.After(time.Second):
			l.parts.Tell(part)
		}
	}
	for i := range all.Incomplete {
		all.Incomplete[i] = n.name + ": " + all.Incomplete[i]
	}
	all.Incomplete = append(all.Incomplete, n.absences(q.Query)...)
	for !part.Last && (part.Number == 0 || n.wait(partPause)) {
		calls, callbacks := min(len(all.Calls), partSize), min(len(all.Callbacks), partSize)
		part.Listing, part.Number = all, part.Number+1
		part.Listing.Calls, part.Listing.Callbacks = all.Calls[:calls], all.Callbacks[:callbacks]
		all = callrecord.Listing{Calls: all.Calls[calls:], Callbacks: all.Callbacks[callbacks:]}
		part.Last = len(all.Calls)+len(all.Callbacks) == 0
		l.parts.Tell(part)
	}
}

// askReplicas says which of them it could not list.
func (n *node) askReplicas(ctx context.Context, q callrecord.Query) (all callrecord.Listing) {
	ctx, cancel := context.WithTimeout(ctx, longestSearch)
	defer cancel()
	l, ref, inbox, missing := &n.listings, rand.Text(), make(chan listingPart, 256), n.replicas.Members()
	l.waiting.Store(ref, inbox)
	defer l.waiting.Delete(ref)
	l.queries.Tell(listingQuery{ref, q})
	counted, eldest := map[replica.ID]int{}, n.started
	for waiting := true; waiting && missing > 0; {
		select {
		case part := <-inbox:
			if part.Started.Before(eldest) {
				eldest = part.Started
			}
			if part.Number > 0 {
				counted[part.From]++
			}
			if part.Last && part.Number == counted[part.From] {
				missing--
			}
			all.Calls, all.Callbacks = append(all.Calls, part.Listing.Calls...), append(all.Callbacks, part.Listing.Callbacks...)
			all.Incomplete, all.Unreadable = append(all.Incomplete, part.Listing.Incomplete...), all.Unreadable+part.Listing.Unreadable
		case <-time.After(replicaSilence):
			waiting = false
		case <-ctx.Done():
			waiting = false
		}
	}
	if missing > 0 {
		all.Incomplete = append(all.Incomplete, fmt.Sprint("replicas that did not answer: ", missing, "; ask each with --admin"))
	}
	if n.backend != nil && !n.replicas.Settled() || slices.ContainsFunc(slices.Collect(maps.Values(n.tables())), func(t store.Stats) bool { return t.Down }) {
		all.Incomplete = append(all.Incomplete, "Redis is down, so the other replicas cannot be asked; ask each with --admin")
	}
	if n.backend != nil && eldest.After(q.Since) && !q.Live {
		all.Incomplete = append(all.Incomplete, "no replica has run since before "+callrecord.TimeText(eldest)+"; if one went earlier and is not back, read its file")
	}
	all.Incomplete = slices.Compact(append(all.Incomplete, n.absences(q)...))
	return all
}

func (n *node) absences(q callrecord.Query) []string {
	if left := n.replicas.LastLeft(); left.After(q.Since) && !q.Live { // one that has come since may be another
		return []string{"a replica went at " + callrecord.TimeText(left) + "; unless it is back with its records, read its file"}
	}
	return nil
}

func (n *node) findCalls(ctx context.Context, q callrecord.Query, site bool) (callrecord.Listing, error) {
	if !site {
		own, err := n.findOwn(ctx, q, callrecord.MaxListed)
		own.Replicas = n.replicas.Members()
		return own, err
	}
	// A call that failed here may have been answered there, and the other way round.
	asked := q
	if n.replicas.Members() > 0 {
		asked.Unserved = false
	}
	others := make(chan callrecord.Listing, 1)
	go func() { others <- n.askReplicas(ctx, asked) }()
	all, err := n.findOwn(ctx, asked, callrecord.MaxListed)
	all.Merge(<-others)
	return all, err
}

func (n *node) findOwn(ctx context.Context, q callrecord.Query, most int) (callrecord.Listing, error) {
	asked, limit := time.Now(), overload.Affordable(most, 48<<10)
	room := limit + 1
	if !q.Caller.IsZero() {
		room = overload.Affordable(10*callrecord.MaxListed, 4<<10)
	}
	live, err := n.liveRecords(ctx, q.Failed, room)
	if err != nil {
		return callrecord.Listing{}, err
	}
	if q.Until.IsZero() || q.Until.After(asked) { // one that begins later would look as if its node had died
		q.Until = asked
	}
	q.Limit = limit
	return n.journal.Find(q, live), nil
}

func (n *node) liveRecords(ctx context.Context, unanswered bool, limit int) (live []callrecord.Record, err error) {
	for _, s := range n.stations {
		found, room := make(chan []callrecord.Record, 1), limit-len(live)
		s.shard.Post(func() { found <- append(s.calls.Records(unanswered, room), s.sos.TransitRecords(unanswered, room)...) })
		select {
		case records := <-found:
			live = append(live, records...)
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-n.stopped.Done():
			return nil, relay.ErrStopping
		}
	}
	return live, nil
}

// trimRecords applies records.keep.
func (n *node) trimRecords() {
	for running := true; running; running = n.wait(time.Minute) {
		if keep := time.Duration(n.settings.Load().Config.Records.Keep); keep > 0 {
			n.journal.Trim(keep)
		}
	}
}
