package directory

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/proxy/internal/replica"
)

// Each registration has a policy session, by which the node hears that its address
// is released. One that is lost is opened again; until then the registration is unconfirmed.

const (
	// Sessions are opened again at this pace: 1,000 a second.
	reopenBatch, reopenInterval = 50, 50 * time.Millisecond

	firstRetry, slowestRetry = 5 * time.Second, 5 * time.Minute
	// A refresh replaces a session older than this. A PCRF behind an agent may have lost it unnoticed.
	trustedAge = 5 * time.Minute
)

// watches are shared by the shards, since a phone's REGISTERs need not share a Call-ID.
type watches struct {
	mu      sync.Mutex
	byPhone map[identity.Phone][]*watch
	count   int
	loose   map[*Inquiry]struct{} // of the REGISTERs under way
	due     []*watch              // for a new session
	wake    chan struct{}
}

func (ws *watches) init() {
	ws.byPhone, ws.loose, ws.wake = map[identity.Phone][]*watch{}, map[*Inquiry]struct{}{}, make(chan struct{}, 1)
}

// find needs ws.mu.
func (ws *watches) find(l registry.Locator) *watch {
	for _, w := range ws.byPhone[l.Phone] {
		if w.locator == l {
			return w
		}
	}
	return nil
}

// watch follows one registration. watches.mu guards it.
type watch struct {
	locator registry.Locator // a roamer's is its address alone
	address netip.Addr
	service emergency.Service
	inquiry *Inquiry // nil if it has none

	timer                   *time.Timer
	expires, retry, remind  time.Time
	backoff                 time.Duration
	stood, due, ended, kept bool // kept: a REGISTER came through this node
}

func (w *watch) standing() bool { return w.inquiry != nil && w.inquiry.standing }

func (w *watch) schedule() {
	next := w.expires
	for _, t := range [...]time.Time{w.retry, w.remind} {
		if !t.IsZero() && t.Before(next) {
			next = t
		}
	}
	w.timer.Reset(time.Until(next))
}

// addWatch returns the watch of a registration, or nil if there is no room for a new one. watches.mu is held.
func (d *Directory) addWatch(l registry.Locator, address netip.Addr, service emergency.Service, expires time.Time) *watch {
	ws := &d.watches
	w := ws.find(l)
	if w == nil && ws.count >= d.capacity {
		return nil
	}
	if w == nil {
		w = &watch{locator: l}
		w.timer = time.AfterFunc(time.Until(expires), func() { d.fire(w) })
		ws.byPhone[l.Phone] = append(ws.byPhone[l.Phone], w)
		ws.count++
	}
	w.address, w.service, w.expires = address, service, expires
	w.schedule()
	return w
}

// keepWatch follows a registration that has just been made, by the inquiry that it made or by a new one.
// It reports whether that is the first that this node has seen of it.
func (d *Directory) keepWatch(l registry.Locator, address netip.Addr, service emergency.Service, expires time.Time, asked *Inquiry) (isNew bool) {
	ws := &d.watches
	ws.mu.Lock()
	w := d.addWatch(l, address, service, expires)
	if w == nil {
		ws.mu.Unlock()
		asked.Close()
		return false
	}
	isNew, w.kept = !w.kept, true
	current := w.standing() && w.inquiry.ties && d.Now()-w.inquiry.opened < trustedAge.Microseconds()
	ws.mu.Unlock()
	switch {
	case asked != nil:
		d.attach(w, asked)
	case d.policy != nil && !current:
		d.openFor(w, true)
	}
	return isNew
}

// watchAgain follows a registration that another node made.
func (d *Directory) watchAgain(l registry.Locator, address netip.Addr, service emergency.Service, expires time.Time) {
	d.watches.mu.Lock()
	defer d.watches.mu.Unlock()
	if w := d.addWatch(l, address, service, expires); w != nil && !w.standing() {
		w.stood = true
		d.watches.queue(w)
	}
}

// queue needs ws.mu.
func (ws *watches) queue(w *watch) {
	w.retry = time.Time{}
	if w.due {
		return
	}
	w.due, ws.due = true, append(ws.due, w)
	select {
	case ws.wake <- struct{}{}:
	default:
	}
}

func (d *Directory) fire(w *watch) {
	ws, now := &d.watches, time.Now()
	passed := func(t time.Time) bool { return !t.IsZero() && !now.Before(t) }
	ws.mu.Lock()
	expired, remind := passed(w.expires), passed(w.remind)
	if remind {
		w.remind = time.Time{}
	}
	if passed(w.retry) {
		ws.queue(w)
	}
	if !expired && !w.ended {
		w.schedule()
	}
	ws.mu.Unlock()
	switch {
	case expired:
		d.endWatchesAt(w.locator.Phone, func(o *watch) bool { return passed(o.expires) })
	case remind:
		d.onReminder(w.locator)
	}
}

// Remind has OnReminder called for a registration after this long, if this node still watches it.
func (d *Directory) Remind(l registry.Locator, after time.Duration) {
	d.watches.mu.Lock()
	defer d.watches.mu.Unlock()
	if w := d.watches.find(l); w != nil {
		w.remind = time.Now().Add(after)
		w.schedule()
	}
}

func (d *Directory) reopenSessions(ctx context.Context) {
	ws := &d.watches
	for {
		select {
		case <-ctx.Done():
			return
		case <-ws.wake:
		}
		for more := true; more; {
			if d.policy.Status().Up() {
				more = d.reopenSome()
			}
			select {
			case <-ctx.Done():
				return
			case <-time.After(reopenInterval):
			}
		}
	}
}

func (d *Directory) reopenSome() (more bool) {
	ws := &d.watches
	var batch []*watch
	ws.mu.Lock()
	for ; len(ws.due) > 0 && len(batch) < reopenBatch; ws.due = ws.due[1:] {
		w := ws.due[0]
		w.due = false
		if !w.ended && !w.standing() {
			batch = append(batch, w)
		}
	}
	more = len(ws.due) > 0
	if !more {
		ws.due = nil
	}
	ws.mu.Unlock()
	for _, w := range batch {
		d.openFor(w, false)
	}
	return more
}

// confirmed reports whether some node would have heard of the release of a registration's address.
func (d *Directory) confirmed(l registry.Locator, watcher string) bool {
	if d.policy == nil || watcher != d.self() && d.replicas.Alive(replica.ID(watcher)) {
		return true
	}
	d.watches.mu.Lock()
	defer d.watches.mu.Unlock()
	w := d.watches.find(l)
	return w != nil && w.standing()
}

// watchedSince reports whether a session that was opened after a moment still stands at an address.
func (d *Directory) watchedSince(phone identity.Phone, opened Moment) bool {
	d.watches.mu.Lock()
	defer d.watches.mu.Unlock()
	return slices.ContainsFunc(d.watches.byPhone[phone], func(w *watch) bool { return w.standing() && w.inquiry.opened > opened })
}

// reviewWatches ends those whose registration has ended, or has been refreshed through another node.
func (d *Directory) reviewWatches(phone identity.Phone) {
	d.endWatchesAt(phone, func(w *watch) bool {
		roamer, _, registered := d.RoamerAt(phone)
		watcher := roamer.Watcher
		if w.locator != (registry.Locator{Phone: phone}) {
			b := d.BindingsAt(phone).Find(w.locator)
			registered = b != nil
			if registered {
				watcher = b.Watcher
			}
		}
		return !registered || watcher != d.self() && watcher != "" // the first release names no watcher
	})
}

func (d *Directory) endWatch(l registry.Locator) {
	d.endWatchesAt(l.Phone, func(w *watch) bool { return w.locator == l })
}

func (d *Directory) endWatchesAt(phone identity.Phone, match func(*watch) bool) {
	ws := &d.watches
	var inquiries []*Inquiry
	ws.mu.Lock()
	left := slices.DeleteFunc(ws.byPhone[phone], func(w *watch) bool {
		if match(w) {
			w.ended, inquiries = true, append(inquiries, w.inquiry)
			w.timer.Stop()
		}
		return w.ended
	})
	ws.count -= len(inquiries)
	if len(left) > 0 {
		ws.byPhone[phone] = left
	} else {
		delete(ws.byPhone, phone)
	}
	ws.mu.Unlock()
	for _, inquiry := range inquiries {
		inquiry.Close()
	}
}

func (d *Directory) endAllWatches() {
	d.watches.mu.Lock()
	phones, loose := slices.Collect(maps.Keys(d.watches.byPhone)), slices.Collect(maps.Keys(d.watches.loose))
	d.watches.mu.Unlock()
	for _, inquiry := range loose {
		inquiry.Close()
	}
	for _, phone := range phones {
		d.endWatchesAt(phone, func(*watch) bool { return true })
	}
}
