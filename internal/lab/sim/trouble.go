package sim

import (
	"slices"
	"time"
)

// subject is the kind of party that an action befalls.
type subject uint8

const (
	aSubscriber subject = iota
	thePCRF
	anECSCF
	theDNS
	theRedis
	aNode
)

func subjectOf(a Action) subject {
	switch {
	case slices.Contains(pcrfTroubles, a):
		return thePCRF
	case slices.Contains(ecscfTroubles, a):
		return anECSCF
	case slices.Contains(dnsTroubles, a):
		return theDNS
	case slices.Contains(redisTroubles, a):
		return theRedis
	case slices.Contains(nodeTroubles, a):
		return aNode
	}
	return aSubscriber
}

// span is a stretch of simulated time.
type span struct{ from, to time.Duration }

const forever = time.Duration(1 << 60)

func (s span) overlaps(o span) bool { return s.from <= o.to && o.from <= s.to }

func (s span) contains(at time.Duration) bool { return s.from <= at && at <= s.to }

// slowestRedis bounds a round trip to a slow Redis. It is twice redis.timeout.
const slowestRedis = 200 * time.Millisecond

// trouble is a step that has befallen a peer or a node.
type trouble struct {
	action Action
	who    int
	during span
}

// beginTrouble leaves a party alone that is in trouble already.
func (w *world) beginTrouble(step Step) {
	subject := subjectOf(step.Action)
	if slices.ContainsFunc(w.facts.troubles, func(t trouble) bool {
		return subjectOf(t.action) == subject && t.who == step.Who && t.during.contains(w.now())
	}) || subject == aNode && !w.nodes[step.Who].ready() {
		return
	}
	w.noteStep(step)
	w.saw(troubleSituation(step.Action))
	w.facts.troubles = append(w.facts.troubles, trouble{step.Action, step.Who, span{w.now(), w.now() + step.For}})
	switch subject {
	case thePCRF:
		w.pcrfs[step.Who].suffer(step)
	case anECSCF:
		w.ecscf(step.Who).suffer(step)
	case theDNS:
		w.troubleDNS(step)
	case theRedis:
		w.troubleRedis(step)
	case aNode:
		w.nodes[step.Who].suffer(step)
	}
}

func (w *world) troubleRedis(step Step) {
	full := w.dice.on("full").nth(step.ID).oneIn(3)
	switch step.Action {
	case RedisSlow:
		w.redis.SetDelay(w.dice.nth(step.ID).between(20*time.Millisecond, slowestRedis))
	case RedisHung:
		w.redis.SetHung(true)
	case RedisDown:
		w.sawIf(full, redisFull)
		w.redis.SetFull(full)
		w.redis.SetDown(!full)
	case RedisEmptied:
		w.sawIf(full, redisEvicted)
		w.redis.SetDown(true)
		if full {
			w.redis.Evict()
		} else {
			w.redis.Flush()
		}
	}
	w.after(step.For, func() {
		w.noteText("Redis is well")
		w.redis.SetDelay(0)
		w.redis.SetHung(false)
		w.redis.SetFull(false)
		w.redis.SetDown(false)
	})
}

// troubled reports whether any of these troubles overlaps a span.
func (f *facts) troubled(during span, actions ...Action) bool {
	return slices.ContainsFunc(f.troubles, func(t trouble) bool { return t.during.overlaps(during) && slices.Contains(actions, t.action) })
}

// troubledAt is troubled for one PCRF, next hop or node.
func (f *facts) troubledAt(who int, during span, actions ...Action) bool {
	return slices.ContainsFunc(f.troubles, func(t trouble) bool {
		return t.who == who && t.during.overlaps(during) && slices.Contains(actions, t.action)
	})
}
