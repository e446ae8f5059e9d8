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
	// retelling is how long after an outage the nodes may take to pass on what they could not.
	retelling = 6 * time.Second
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
		w.judgeChoice(a)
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
	w.judgeRevocations()
	w.judgeRecords()
}

// unless returns the exemption if it applies.
func unless(applies bool, exemption Exemption) Exemption {
	if applies {
		return exemption
	}
	return ""
}

func (w *world) ecscfAway(a *agent, during span) bool {
	return a.ecscf != nil && w.facts.troubledAt(a.ecscf.index, during, ECSCFSilent, ECSCFDead, ECSCFHangs)
}

// died reports whether any of these nodes ended in a span.
func died(lives []*life, during span) bool {
	return slices.ContainsFunc(lives, func(l *life) bool { return during.contains(l.serving.to) })
}

// drained reports whether any of these nodes gave up its requests in a span, and then wrote its last records.
func drained(lives []*life, during span) bool {
	return slices.ContainsFunc(lives, func(l *life) bool {
		return l.draining && span{during.from, during.to + stopping}.contains(l.serving.to)
	})
}

// deserted reports whether there was a moment in a span at which no node served.
func (w *world) deserted(during span) bool {
	unserved := func(at time.Duration) bool {
		return !slices.ContainsFunc(w.facts.lives, func(l *life) bool { return l.serving.from <= at && at < l.serving.to })
	}
	return unserved(during.from) || slices.ContainsFunc(w.facts.lives, func(l *life) bool { return during.contains(l.serving.to) && unserved(l.serving.to) })
}
