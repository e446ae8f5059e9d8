package sim

import (
	"slices"
	"time"
)

// What the product's documents promise, and the judge's margins.
const (
	setupBudget = 8 * time.Second
	// promptSetup is rx.timeout, the reads from Redis and the links' delays. It leaves no room to wait for a hop.
	promptSetup = 1700 * time.Millisecond
	// sharing is how long a record may take to reach Redis and the other nodes.
	sharing = 200 * time.Millisecond
	// recovery is how long after an outage the nodes may take to use a peer again.
	recovery = 6 * time.Second
	// stopping is how long a node may take to write its last records.
	stopping = 2500 * time.Millisecond
	// rxPatience is how long a node waits for an ignored Rx request, and then before it asks again.
	rxPatience = 16 * time.Second
)

// transit bounds the time in which a message and its answer get through. Over lossy links, that is the fifth copy's.
func (w *world) transit() time.Duration {
	if w.setup.Loss {
		return 8 * time.Second
	}
	return time.Second
}

func (w *world) judge() {
	for _, a := range w.facts.attempts {
		w.judgeAttempt(a)
		w.judgeIdentity(a)
	}
	for _, e := range w.facts.inOrder {
		w.judgeDialogRequest(e)
		w.judgeAnswers(e)
		w.judgeDialogRecipients(e)
	}
	for _, b := range w.facts.callbacks {
		w.judgeRecipients(b.call.invite.exchange, w.meantBy(b), w.comparable(b))
		w.judgeCallback(b)
	}
	for _, e := range w.facts.ordinary {
		w.judgeOrdinary(e)
	}
	for _, t := range w.facts.terminating {
		w.judgeRecipients(t.exchange, t.subscriber, false)
	}
	for _, s := range w.facts.samples {
		w.judgeBearer(s)
	}
	for _, s := range w.facts.watches {
		w.judgeWatch(s)
	}
	w.judgeRecords()
}

// unless returns the exemption if it applies.
func unless(applies bool, exemption Exemption) Exemption {
	if applies {
		return exemption
	}
	return ""
}

// redisAway reports whether Redis, or the nodes' use of it, was disturbed in a span.
func (w *world) redisAway(during span) bool {
	return w.facts.troubled(span{during.from - recovery, during.to}, redisTroubles...)
}

// cutOff is redisAway for what needs more than one node, or more than one run of a node.
func (w *world) cutOff(during span) bool { return len(w.facts.lives) > 1 && w.redisAway(during) }

// severed is cutOff without a Redis that is merely slow, for which a message within a call waits.
func (w *world) severed(during span) bool {
	return len(w.facts.lives) > 1 && w.facts.troubled(span{during.from - recovery, during.to}, RedisHung, RedisDown, RedisEmptied)
}

func (w *world) pcrfAway(during span) bool {
	return w.facts.troubled(span{during.from - time.Second, during.to}, pcrfTroubles...)
}

func (w *world) ecscfAway(a *agent, during span) bool {
	i := slices.IndexFunc(w.ecscfs, func(e *ecscf) bool { return e.agent == a })
	return i >= 0 && w.facts.troubledAt(i, during, ECSCFSilent, ECSCFDead, ECSCFHangs)
}

// died reports whether any of these nodes ended in a span.
func died(lives []*life, during span) bool {
	return slices.ContainsFunc(lives, func(l *life) bool { return during.contains(l.serving.to) })
}

// deserted reports whether there was a moment in a span at which no node served.
func (w *world) deserted(during span) bool {
	unserved := func(at time.Duration) bool {
		return !slices.ContainsFunc(w.facts.lives, func(l *life) bool { return l.serving.from <= at && at < l.serving.to })
	}
	return unserved(during.from) || slices.ContainsFunc(w.facts.lives, func(l *life) bool { return during.contains(l.serving.to) && unserved(l.serving.to) })
}

// unshared returns why a node may lack, at a moment, what another learnt at an earlier one. It is "" if it must have it.
func (w *world) unshared(by *life, learnt time.Duration, with *life, at time.Duration) Exemption {
	end := by.serving.to
	switch {
	case by == with:
		return ""
	case !w.setup.Redis:
		return diedWithState
	case w.redisAway(span{at, at + time.Second}):
		return redisAway
	case end > at:
		return ""
	case end < learnt+sharing && by.killed, w.redisAway(span{end, end}), w.facts.troubled(span{end, at}, RedisEmptied):
		return diedWithState
	}
	return ""
}

// bereft reports whether a node that had a part in a call ended when its state could not be handed over.
func (w *world) bereft(c *call, until time.Duration) bool {
	e := c.invite.exchange
	return slices.ContainsFunc(w.facts.lives, func(l *life) bool {
		end := l.serving.to
		if end < e.sent || end > until {
			return false
		}
		justLearnt := l.killed && slices.Contains(e.carriers, l) && (end < e.heard+sharing || span{e.ended - sharing, e.ended + sharing}.contains(end))
		return !w.setup.Redis || justLearnt || w.redisAway(span{end, end + recovery}) || w.facts.troubled(span{end, until}, RedisEmptied)
	})
}

// raced reports whether a second replica got a copy of a request before it could have word of the first.
// The nodes tell each other of their transactions 100 ms late, and tell none that starts later.
func (e *exchange) raced() bool {
	word := e.arrived + sharing
	if e.sender.w.facts.troubled(span{e.arrived, word}, RedisSlow) {
		word += 2 * slowestRedis
	}
	return e.rivalled < word || len(e.takers) > 1 && slices.ContainsFunc(e.takers[1:], func(l *life) bool { return l.serving.from+sharing > e.arrived })
}
