package proxy

import (
	"sync"
	"time"

	"github.com/pcscf/pcscf/internal/identity"
)

// bindings keeps the Rx session of each registration open for as long as it lasts.
// A phone's REGISTERs need not share a Call-ID, so this is shared by the shards.
type bindings struct {
	mu      sync.Mutex
	byPhone map[identity.Phone]*binding
}

type binding struct {
	session session
	expiry  *time.Timer
}

func (bs *bindings) hold(phone identity.Phone, b *binding, expiry time.Duration, limit int) {
	bs.mu.Lock()
	defer bs.mu.Unlock()
	if bs.end(phone); len(bs.byPhone) >= limit {
		b.session.close()
		return
	}
	if bs.byPhone == nil {
		bs.byPhone = map[identity.Phone]*binding{}
	}
	bs.byPhone[phone] = b
	b.expiry = time.AfterFunc(expiry, func() { bs.release(phone, b) })
}

// release ends the phone's binding if it is only, or whichever it is if only is nil.
func (bs *bindings) release(phone identity.Phone, only *binding) {
	bs.mu.Lock()
	defer bs.mu.Unlock()
	if only == nil || bs.byPhone[phone] == only {
		bs.end(phone)
	}
}

func (bs *bindings) releaseAll() {
	bs.mu.Lock()
	defer bs.mu.Unlock()
	for phone := range bs.byPhone {
		bs.end(phone)
	}
}

func (bs *bindings) end(phone identity.Phone) {
	if b := bs.byPhone[phone]; b != nil {
		delete(bs.byPhone, phone)
		b.expiry.Stop()
		b.session.close()
	}
}
