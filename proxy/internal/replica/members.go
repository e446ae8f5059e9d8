package replica

import (
	"maps"
	"slices"
	"strings"
	"time"
)

const (
	maxMembers = 256
	// A member is gone when it has been silent for so long, and for so many of this node's
	// own heartbeats. The count keeps a time in which Redis was slow from being held against it.
	silenceLimit = 2500 * time.Millisecond
	missedLimit  = 3
	// deafLimit is how long a member may be without a subscription: ample for one that only has to reconnect.
	deafLimit = 500 * time.Millisecond
)

type member struct {
	sequence uint64 // of its last message
	heard    time.Time
	missed   int
	deaf     bool // the last probe found nobody on its channel
}

// Alone reports whether no other member is known.
func (l *Link) Alone() bool { return l.Members() == 0 }

// Members returns how many others are known.
func (l *Link) Members() int { return len(*l.others.Load()) }

// Alive reports whether a node is this one or a member. See Settled for what false is worth.
func (l *Link) Alive(id ID) bool { return id == l.self || slices.Contains(*l.others.Load(), id) }

// Heir reports whether this node, of all the live ones, inherits a key.
// A change of members moves only the keys of those that came or went.
func (l *Link) Heir(key string) bool {
	own := weight(l.self, key)
	for _, id := range *l.others.Load() {
		if other := weight(id, key); other > own || other == own && id > l.self {
			return false
		}
	}
	return true
}

// weight is FNV-1a, mixed as in SplitMix64. Nodes of different releases must agree on it.
func weight(id ID, key string) uint64 {
	h := uint64(14695981039346656037)
	for _, text := range [...]string{string(id), key} {
		for i := range len(text) {
			h = (h ^ uint64(text[i])) * 1099511628211
		}
	}
	h = (h ^ h>>30) * 0xbf58476d1ce4e5b9
	h = (h ^ h>>27) * 0x94d049bb133111eb
	return h ^ h>>31
}

// heard notes a sign of life, and reports whether to act on the message. Like all that follows, it needs l.mu.
func (l *Link) heard(f frame) bool {
	m := l.members[f.from]
	if m == nil && (f.kind == goodbye || len(l.members) >= maxMembers) {
		return false
	}
	if m == nil {
		m = l.admit(ID(strings.Clone(string(f.from))))
	}
	if f.sequence <= m.sequence { // from a connection that its sender gave up on
		return false
	}
	*m = member{sequence: f.sequence, heard: time.Now()}
	return true
}

// LastLeft returns when a member last went.
func (l *Link) LastLeft() time.Time {
	l.mu.Lock()
	defer l.unlock()
	return l.lastLeft
}

func (l *Link) admit(id ID) *member {
	m := new(member)
	l.members[id] = m
	l.later(func() { l.options.Logger.Info("another node is here", "node", string(id)) })
	l.membersChanged()
	return m
}

func (l *Link) dismiss(id ID, why string) {
	delete(l.members, id)
	l.lastLeft = time.Now()
	l.later(func() { l.options.Logger.Info("another node has gone", "node", string(id), "why", why) })
	l.membersChanged()
	for _, a := range l.asks {
		l.excuse(a, id)
	}
}

func (l *Link) membersChanged() {
	others := slices.Sorted(maps.Keys(l.members))
	l.others.Store(&others)
	l.changed()
}

// timeOutMembers follows the echo of a heartbeat: what the others published before it was sent has arrived.
func (l *Link) timeOutMembers(sent time.Time) {
	for id, m := range l.members {
		m.missed++
		if l.health.settled && m.missed >= missedLimit && sent.Sub(m.heard) >= silenceLimit {
			l.dismiss(id, "silent")
		}
	}
}

// counted takes the number of receivers on the shared channel. If one is missing, probes find out which.
func (l *Link) counted(receivers int) {
	if l.health.settled && receivers > 0 && receivers-1 < len(l.members) {
		l.scheduleProbes()
	}
}

func (l *Link) scheduleProbes() { l.probeAt = l.probed.Add(deafLimit) }

// probeCounted takes the number of receivers on a member's own channel.
func (l *Link) probeCounted(id ID, receivers int) {
	l.probed = time.Now()
	switch m := l.members[id]; {
	case m == nil || !l.health.settled:
	case receivers != 0:
		m.deaf = false
	case m.deaf:
		l.dismiss(id, "disconnected")
	default:
		m.deaf = true
		l.scheduleProbes()
	}
}
