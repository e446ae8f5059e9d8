package replica

import (
	"errors"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
)

const (
	beatInterval = time.Second
	// echoLimit is how long after it was sent a heartbeat vouches for the link.
	// So it also bounds the age of what is read from the subscription after a stall.
	echoLimit = 2500 * time.Millisecond
	// settleTime lets every other node subscribe again after an outage, and be heard.
	settleTime = 4 * time.Second
	// greetingWait is for a subscriber that Redis counts and that does not greet, such as a dead host's.
	greetingWait = time.Second
	// uncountedWait is for the greetings on a Cluster, which does not say how many to expect.
	uncountedWait = 250 * time.Millisecond
)

var errNoEcho = errors.New("this node's own heartbeats do not come back")

// health is what a node knows of its own link.
type health struct {
	trusted time.Time // the subscription, until then; zero without one
	since   time.Time // of its first echo
	settled bool

	denied       bool
	warnedDenied bool
	warnedDown   bool
}

// lapsed asks the clock, so that it is right after a stall even before the link's goroutines have run.
func (h *health) lapsed() bool { return !time.Now().Before(h.trusted) }

func (h *health) working() bool { return !h.since.IsZero() && !h.lapsed() }

// joining is Join's wait for the greetings.
type joining struct {
	over      bool
	receivers int       // of the first hello; 0 until Redis has said
	deadline  time.Time // zero until then
}

// echoed takes this node's own heartbeat. Like all that follows, it needs l.mu.
func (l *Link) echoed(sent time.Time) {
	h, now := &l.health, time.Now()
	h.trusted = sent.Add(echoLimit)
	if h.since.IsZero() {
		if h.warnedDown || h.warnedDenied {
			l.later(func() { l.options.Logger.Info("the link to the other nodes is back") })
		}
		h.since, h.denied, h.warnedDenied, h.warnedDown = now, false, false, false
	}
	if now.Sub(h.since) >= settleTime {
		l.settle()
	}
	l.timeOutMembers(sent)
}

func (l *Link) settle() {
	if !l.health.settled {
		l.health.settled = true
		l.changed()
	}
}

func (l *Link) expectGreetings(receivers int) {
	wait := greetingWait
	if receivers == store.Uncounted {
		wait = uncountedWait
	}
	l.joining.receivers, l.joining.deadline = receivers, time.Now().Add(wait)
}

// checkJoined lets Join return once all have greeted, or have had their time.
func (l *Link) checkJoined() {
	j := &l.joining
	switch {
	case j.over || j.deadline.IsZero():
	case j.receivers > 0 && len(l.members) >= j.receivers-1 && l.health.working():
		l.settle()
		l.endJoin()
	case !time.Now().Before(j.deadline):
		l.endJoin()
	}
}

func (l *Link) endJoin() {
	if !l.joining.over {
		l.joining.over = true
		l.later(func() { close(l.joined) })
	}
}

// lost takes the end of a subscription. The members stay, since nothing is known against them.
func (l *Link) lost(cause error) {
	h, log := &l.health, l.options.Logger
	h.trusted, h.since, h.settled = time.Time{}, time.Time{}, false
	l.probeAt = time.Time{}
	l.abandonAsks()
	switch {
	case l.leaving():
	case errors.Is(cause, store.ErrDenied):
		if !h.warnedDenied {
			l.later(func() {
				log.Warn("Redis does not let this node talk to others, so it acts alone: add &pcscf:* +publish +subscribe to its ACL", "cause", cause)
			})
		}
		h.denied, h.warnedDenied = true, true
		for id := range l.members {
			l.dismiss(id, "out of reach")
		}
	case !h.warnedDown && !h.denied:
		h.warnedDown = true
		l.later(func() { log.Warn("the link to the other nodes is down", "cause", cause) })
	}
	l.endJoin()
}
