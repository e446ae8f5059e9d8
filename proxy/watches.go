package proxy

import (
	"sync"
	"time"

	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/rx"
)

// watches holds what follows a registration for as long as it lasts: the Rx
// session that tells when its address is released, and the renewal of its
// subscription. A phone's REGISTERs need not share a Call-ID, so the shards share this.
type watches struct {
	mu          sync.Mutex
	byLocator   map[registry.Locator]*watch // a roamer's locator is its address alone
	resubscribe func(registry.Locator)
}

type watch struct {
	session        *rx.Session // nil if there is none
	timer          *time.Timer
	expires, renew time.Time
}

// keep makes a watch last for expiry. It reports whether the watch is new, and whether it has a session that a PCRF accepted.
func (ws *watches) keep(l registry.Locator, expiry time.Duration, limit int) (isNew, hasSession bool) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	w := ws.byLocator[l]
	if isNew = w == nil; isNew {
		if len(ws.byLocator) >= limit {
			return false, false
		}
		w = new(watch)
		w.timer = time.AfterFunc(expiry, func() { ws.fire(l) })
		ws.byLocator[l] = w
	}
	w.expires = time.Now().Add(expiry)
	w.schedule()
	return isNew, w.session != nil && w.session.Handle() != rx.Handle{}
}

// attach hands a session over, in place of the one before.
func (ws *watches) attach(l registry.Locator, session *rx.Session) {
	ws.mu.Lock()
	if w := ws.byLocator[l]; w != nil {
		session, w.session = w.session, session
	}
	ws.mu.Unlock()
	if session != nil {
		session.Close()
	}
}

func (ws *watches) renewIn(l registry.Locator, d time.Duration) {
	ws.mu.Lock()
	defer ws.mu.Unlock()
	if w := ws.byLocator[l]; w != nil {
		w.renew = time.Now().Add(d)
		w.schedule()
	}
}

func (w *watch) schedule() {
	if next := w.expires; w.renew.IsZero() || next.Before(w.renew) {
		w.timer.Reset(time.Until(next))
	} else {
		w.timer.Reset(time.Until(w.renew))
	}
}

func (ws *watches) fire(l registry.Locator) {
	ws.mu.Lock()
	w, now := ws.byLocator[l], time.Now()
	renew := w != nil && now.Before(w.expires) && !w.renew.IsZero() && !now.Before(w.renew)
	if renew {
		w.renew = time.Time{}
		w.schedule()
	}
	ws.mu.Unlock()
	if renew {
		ws.resubscribe(l)
	}
	ws.end(l, func(w *watch) bool { return !now.Before(w.expires) })
}

// end ends a watch, if when is nil or agrees.
func (ws *watches) end(l registry.Locator, when func(*watch) bool) {
	ws.mu.Lock()
	w := ws.byLocator[l]
	if w == nil || when != nil && !when(w) {
		ws.mu.Unlock()
		return
	}
	delete(ws.byLocator, l)
	ws.mu.Unlock()
	w.stop()
}

func (w *watch) stop() {
	if w.timer.Stop(); w.session != nil {
		w.session.Close()
	}
}

func (ws *watches) endAll() {
	ws.mu.Lock()
	all := ws.byLocator
	ws.byLocator = map[registry.Locator]*watch{}
	ws.mu.Unlock()
	for _, w := range all {
		w.stop()
	}
}
