package rx

import (
	"errors"
	"math/rand/v2"
	"time"

	"github.com/pcscf/pcscf/internal/policy/diameter"
)

// The watchdog of RFC 3539 3.4.1.

const (
	// A peer that lost its last connection without a DPR drops its answers until three watchdogs of its own
	// have been answered. Ours cross them at the same pace, so one more leaves it time for the last.
	reopenProofs = 4
	// reopenTime is how long a peer gets for that. It is then used regardless.
	reopenTime = time.Second
)

var errWatchdog = errors.New("no answer to the watchdog")

func (l *link) setWatchdog(now time.Time) {
	tw := l.peer.client.config.Watchdog
	jitter := min(2*time.Second, tw/3)
	l.heard, l.tw = now, tw-jitter+rand.N(2*jitter+1)
}

// probe sends a DWR, unless one is under way.
func (l *link) probe(now time.Time) {
	if node := l.peer.client.node; !l.probing {
		l.probing = true
		l.setWatchdog(now)
		l.send(diameter.NewRequest(diameter.DeviceWatchdog, node.Host, node.Realm, node.State))
	}
}

func (l *link) watchdogAnswered() {
	l.probing = false
	switch l.proofs {
	case 0:
	case 1:
		l.proofs = 0
		l.peer.ready()
	default:
		l.proofs--
		l.probe(time.Now())
	}
}

func (l *link) watch(now time.Time) {
	switch c := l.peer.client; {
	case l.proofs > 0 && now.Sub(l.opened) >= reopenTime:
		l.proofs, l.probing = 0, false
		l.peer.ready()
	case now.Sub(l.heard) < l.tw:
	case !l.probing:
		l.probe(now)
	case !l.suspect:
		l.suspect = true
		l.setWatchdog(now)
		c.later(func() { c.config.Logger.Warn("Rx peer does not answer the watchdog", "peer", l.peer.endpoint.Name()) })
	default:
		l.end(errWatchdog)
	}
}
