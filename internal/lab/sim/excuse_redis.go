package sim

import (
	"slices"
	"time"
)

// What one node can know of another's, given the outages of Redis and the deaths of nodes.

// rejoining is how long a node may take to use Redis again: a round trip that hangs, and the pause before the next.
const rejoining = 2 * time.Second

// outage returns the span in which a trouble keeps a node from Redis, if it does.
func (t trouble) outage(l *life) (span, bool) {
	cuts := t.action == RedisHung || t.action == RedisDown || t.action == RedisEmptied || t.action == NodeCutOff && t.who == l.host
	return span{t.during.from, t.during.to + rejoining}, cuts && t.during.to > l.serving.from-time.Second
}

// isolated reports whether any of these nodes lacked Redis at some moment of a span.
func (w *world) isolated(during span, lives ...*life) bool {
	return slices.ContainsFunc(w.facts.troubles, func(t trouble) bool {
		return slices.ContainsFunc(lives, func(l *life) bool {
			outage, cuts := t.outage(l)
			return cuts && outage.overlaps(during)
		})
	})
}

// apart reports whether these are several nodes, and could not talk at some moment of a span.
func (w *world) apart(during span, groups ...[]*life) bool {
	lives := slices.Concat(groups...)
	return slices.ContainsFunc(lives, func(l *life) bool { return l != lives[0] }) && w.isolated(during, lives...)
}

// calmAt returns the first moment by which all these nodes have had Redis for a while without a break.
func (w *world) calmAt(from, while time.Duration, lives ...*life) time.Duration {
	for _, t := range w.facts.troubles {
		for _, l := range lives {
			if outage, cuts := t.outage(l); cuts && outage.overlaps(span{from, from + while}) {
				from = outage.to
			}
		}
	}
	return from + while
}

// lag is how long news of a moment may take to reach Redis and the other nodes.
func (w *world) lag(at time.Duration) time.Duration {
	if w.facts.troubled(span{at - rejoining, at + sharing}, RedisSlow) {
		return sharing + 4*slowestRedis
	}
	return sharing
}

// unwritten returns why Redis may lack, at a moment, what a node learnt at an earlier one. It is "" if only the lag can be why.
func (w *world) unwritten(by *life, learnt, at time.Duration) Exemption {
	for _, t := range w.facts.troubles {
		if t.action == RedisEmptied && t.during.from <= at {
			learnt = max(learnt, t.during.from) // it has to be written again
		}
	}
	lag, end := w.lag(learnt), by.serving.to
	written := w.calmAt(learnt, lag, by)
	delayed := written > learnt+lag
	switch {
	case !w.setup.Redis, end <= at && end < written && (by.killed || delayed):
		return diedWithState
	case delayed && at < written:
		return redisAway
	}
	return ""
}

// unshared returns why a node may lack, at a moment, what another learnt at an earlier one. It is "" if it must have it.
func (w *world) unshared(by *life, learnt time.Duration, with *life, at time.Duration) Exemption {
	switch {
	case by == with:
		return ""
	case w.isolated(span{at, at + w.lag(at)}, with):
		return redisAway
	}
	return w.unwritten(by, learnt, at)
}

// raced reports whether a second replica got a copy of a request before it could have word of the first.
// The nodes tell each other of their transactions 100 ms late, and tell none that starts later.
func (e *exchange) raced() bool {
	word := e.arrived + e.sender.w.lag(e.arrived)
	return e.rivalled < word || len(e.takers) > 1 && slices.ContainsFunc(e.takers[1:], func(l *life) bool { return l.serving.from+sharing > e.arrived })
}
