// Package ipsec keeps the security associations between the node and phones
// (TS 33.203 clause 7), in a table for the proxy and in the kernel's XFRM.
package ipsec

import (
	"errors"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/secagree"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

const (
	// TemporaryLifetime is how long a challenged phone has to answer (reg-await-auth).
	TemporaryLifetime = 4 * time.Minute
	// Grace is how long an association outlives its registration or its successor, for the transactions on it.
	Grace = 32 * time.Second

	// kernelMargin is how much longer the kernel keeps one, should the node not come back. holdStep is how long a call's hold prolongs it.
	kernelMargin, holdStep = 2 * time.Minute, time.Minute

	// ClientPorts is how many the node has.
	ClientPorts = 3

	maxPerPhone = 6
	// A flood of ordinary registrations leaves the second half to emergency ones.
	maxTemporary = 20_000
	maxQueued    = 4096
)

// ErrFull is why an association is not added.
var ErrFull = errors.New("too many registrations are half finished")

// Association is the four ESP associations of one authentication.
type Association struct {
	Suite         secagree.Suite
	Local, Remote netip.Addr
	Node, Phone   secagree.End

	User      string // the private identity that was challenged
	Emergency bool
	// Offered is the Security-Client that led to it.
	Offered secagree.Digest
	// Established is set once the registrar has accepted the phone's answer.
	Established bool
}

// SecurityServer returns what the phone is told, and must repeat in Security-Verify.
func (a Association) SecurityServer() string {
	return secagree.Offer{Suite: a.Suite, End: a.Node}.String()
}

// Kernel holds associations and their policies. One goroutine uses it.
type Kernel interface {
	// Install has the kernel drop the keys by itself after a lifetime. Prolong sets another, which counts from the installation too.
	Install(a Association, keys secagree.Keys, lifetime time.Duration) error
	Prolong(a Association, lifetime time.Duration) error
	// Leftovers returns the whole associations that an earlier run has left.
	Leftovers() []Leftover
	Remove(Association) error
	Close()
}

// Ports are the node's protected ports. A re-authentication needs a new client
// port, beside those of the normal and the emergency registration, so Client is the first of ClientPorts.
type Ports struct{ Client, Server uint16 }

// Table is safe for concurrent use, and only Close waits for the kernel.
type Table struct {
	ports  Ports
	kernel Kernel
	log    *slog.Logger
	wake   chan struct{}
	done   chan struct{}

	mu             sync.Mutex
	byPhone        map[identity.Phone][]*entry // oldest first
	holds          map[holder]int
	all, temporary int
	spi            uint32
	work           []func() // for the kernel, in order; removals are bounded by what was installed
	leftovers      map[identity.Phone][]Leftover
	abandon        *time.Timer // of the leftovers
	closed         bool
}

type entry struct {
	user        uint32 // as its flow has it
	association Association
	registered  time.Time // when a REGISTER on it was last accepted
	// registeredUntil is its end, but for the calls that hold it.
	registeredUntil time.Time
	expires         time.Time
	// The kernel has had it since installed, and keeps it until inKernelUntil.
	installed, inKernelUntil time.Time
	// old is the association that carried its challenge, until the phone is heard on this one after its 200.
	old   *entry
	timer *time.Timer
}

// NewTable takes over the kernel. Close must follow.
func NewTable(kernel Kernel, ports Ports, log *slog.Logger) *Table {
	t := &Table{
		ports: ports, kernel: kernel, log: log, wake: make(chan struct{}, 1), done: make(chan struct{}),
		byPhone: map[identity.Phone][]*entry{}, holds: map[holder]int{}, spi: rand.Uint32(),
	}
	t.takeLeftovers(kernel.Leftovers())
	go t.run()
	return t
}

func (t *Table) run() {
	defer close(t.done)
	defer t.kernel.Close()
	for range t.wake {
		t.mu.Lock()
		work, closed := t.work, t.closed
		t.work = nil
		t.mu.Unlock()
		for _, f := range work {
			f()
		}
		if closed {
			return
		}
	}
}

func (t *Table) queue(f func()) {
	t.work = append(t.work, f)
	select {
	case t.wake <- struct{}{}:
	default:
	}
}

// Add completes a with the node's end, and sets it up as a temporary association.
// The challenge travels on carrier. done is called once, on any goroutine, and must not block.
func (t *Table) Add(a Association, keys secagree.Keys, carrier transport.Flow, done func(Association, error)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.dropLeftovers(identity.PhoneAt(a.Remote)) // they may be in its way
	a.Node = t.newEnd(a, carrier)
	old := t.find(a.Remote, func(e *entry) bool { return e.carries(carrier) })
	if old != nil && old.clashes(a) {
		t.replace(a, keys, done)
		return
	}
	if old != nil && !old.association.Established {
		old = old.old
	}
	t.install(&entry{association: a, old: old}, keys, carrier, done)
}

// replace is for an offer that has a port or an SPI of the association that carried it. The
// phone cannot hold both, so the challenge leaves first, and the new one then takes the other's place.
func (t *Table) replace(a Association, keys secagree.Keys, done func(Association, error)) {
	const departure = 20 * time.Millisecond
	done(a, nil)
	time.AfterFunc(departure, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.install(&entry{association: a}, keys, transport.Flow{}, func(_ Association, err error) {
			if err != nil {
				t.log.Warn("no IPsec association is set up", "cause", err)
			}
		})
	})
}

func (t *Table) install(e *entry, keys secagree.Keys, carrier transport.Flow, done func(Association, error)) {
	a, phone := e.association, identity.PhoneAt(e.association.Remote)
	if err := t.makeRoom(a, carrier); err != nil {
		done(a, err)
		return
	}
	e.user, e.installed = hashOf(a.User), time.Now()
	e.inKernelUntil = e.installed.Add(TemporaryLifetime + kernelMargin)
	t.byPhone[phone] = append(t.byPhone[phone], e)
	t.all++
	t.temporary++
	t.queue(func() {
		err := t.kernel.Install(a, keys, TemporaryLifetime+kernelMargin)
		if err != nil {
			t.mu.Lock()
			t.remove(e)
			t.mu.Unlock()
		}
		done(a, err)
	})
	t.expireIn(e, TemporaryLifetime)
}

// newSPI returns the first of two that are clear of the reserved values, of a sign bit, and of the phone's (TS 33.203 7.2).
func (t *Table) newSPI(phone secagree.End) uint32 {
	for {
		t.spi += 2
		if spi := t.spi&0x3ffffffe | 0x40000000; spi != phone.SPIClient&^1 && spi != phone.SPIServer&^1 {
			return spi
		}
	}
}

func (t *Table) newEnd(a Association, carrier transport.Flow) secagree.End {
	spi := t.newSPI(a.Phone)
	end := secagree.End{SPIClient: spi, SPIServer: spi + 1, PortClient: t.ports.Client, PortServer: t.ports.Server}
	// The first port that is free towards the phone's, else the one whose association ends soonest.
	var soonest *entry
	for port := t.ports.Client; port < t.ports.Client+ClientPorts; port++ {
		e := t.find(a.Remote, func(e *entry) bool {
			return e.association.Established && e.association.Phone.PortServer == a.Phone.PortServer && e.association.Node.PortClient == port
		})
		if e == nil {
			end.PortClient = port
			break
		}
		if !e.carries(carrier) && (soonest == nil || e.expires.Before(soonest.expires)) {
			soonest, end.PortClient = e, port
		}
	}
	return end
}

// makeRoom removes what a replaces. Only the phone's own associations can be among them.
func (t *Table) makeRoom(a Association, carrier transport.Flow) error {
	var kept, replaced []*entry
	for _, e := range t.byPhone[identity.PhoneAt(a.Remote)] {
		switch unfinished := !e.association.Established && e.association.holder() == a.holder(); {
		case unfinished && e.carries(carrier): // it has yet to carry the challenge
			t.expireIn(e, min(time.Until(e.expires), Grace))
			kept = append(kept, e)
		case unfinished || e.clashes(a):
			replaced = append(replaced, e)
		default:
			kept = append(kept, e)
		}
	}
	if len(kept) >= maxPerPhone {
		i := slices.IndexFunc(kept, func(e *entry) bool { return !e.association.Established })
		replaced = append(replaced, kept[max(i, 0)])
	}
	share := 2
	if a.Emergency {
		share = 1
	}
	if t.closed || t.temporary >= maxTemporary/share || len(t.work) >= maxQueued/share {
		return ErrFull
	}
	for _, e := range replaced {
		t.remove(e)
	}
	return nil
}

// clashes reports whether the kernel could not tell the two apart.
func (e *entry) clashes(a Association) bool {
	own := &e.association
	spis := []uint32{own.Phone.SPIClient, own.Phone.SPIServer}
	return own.Remote == a.Remote && (own.Phone.PortClient == a.Phone.PortClient ||
		own.Phone.PortServer == a.Phone.PortServer && own.Node.PortClient == a.Node.PortClient ||
		slices.Contains(spis, a.Phone.SPIClient) || slices.Contains(spis, a.Phone.SPIServer))
}

func (t *Table) expireIn(e *entry, d time.Duration) {
	e.expires = time.Now().Add(d)
	t.keepInKernel(e, e.expires)
	if e.timer != nil {
		e.timer.Reset(d)
		return
	}
	e.timer = time.AfterFunc(d, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		switch {
		case time.Now().Before(e.expires) || !t.has(e):
		case t.holds[e.association.holder()] == 0 || t.successor(e) != e:
			t.remove(e)
		default:
			t.keepInKernel(e, time.Now().Add(holdStep))
			e.timer.Reset(holdStep)
		}
	})
}

func (t *Table) has(e *entry) bool {
	return slices.Contains(t.byPhone[identity.PhoneAt(e.association.Remote)], e)
}

func (t *Table) keepInKernel(e *entry, until time.Time) {
	if !until.Add(kernelMargin / 2).After(e.inKernelUntil) {
		return
	}
	e.inKernelUntil = until.Add(kernelMargin)
	a, lifetime := e.association, e.inKernelUntil.Sub(e.installed)
	t.queue(func() {
		if err := t.kernel.Prolong(a, lifetime); err != nil {
			t.log.Error("an IPsec association could not be prolonged", "cause", err)
		}
	})
}

type holder struct {
	addr      netip.Addr
	user      string
	emergency bool
}

func (a *Association) holder() holder { return holder{a.Remote, a.User, a.Emergency} }

// successor returns the latest established association of e's registration, or nil.
func (t *Table) successor(e *entry) *entry {
	return t.find(e.association.Remote, func(o *entry) bool {
		return o.association.Established && o.association.holder() == e.association.holder()
	})
}

// Hold keeps an association, or the one that succeeds it, past its time until release is called.
func (t *Table) Hold(a Association) (release func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	h := a.holder()
	t.holds[h]++
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.holds[h]--
		if t.holds[h] > 0 {
			return
		}
		delete(t.holds, h)
		for _, e := range t.byPhone[identity.PhoneAt(h.addr)] {
			if e.association.holder() == h {
				t.expireIn(e, max(time.Until(e.expires), Grace)) // for the BYE and its answer
			}
		}
	}
}

func (t *Table) remove(e *entry) {
	phone := identity.PhoneAt(e.association.Remote)
	i := slices.Index(t.byPhone[phone], e)
	if i < 0 {
		return
	}
	t.byPhone[phone] = slices.Delete(t.byPhone[phone], i, i+1)
	if len(t.byPhone[phone]) == 0 {
		delete(t.byPhone, phone)
	}
	t.all--
	if !e.association.Established {
		t.temporary--
	}
	e.timer.Stop()
	e.old = nil
	t.uninstall(e.association)
}

func (t *Table) uninstall(a Association) {
	t.queue(func() {
		if err := t.kernel.Remove(a); err != nil {
			t.log.Error("an IPsec association could not be removed", "cause", err)
		}
	})
}

// Establish lets an association live for as long as a registration, and as those that it succeeds would have. Of these,
// only the one that carried its challenge stays in use (TS 33.203 7.4.2a). It reports false if the association has gone.
func (t *Table) Establish(a Association, registration time.Duration) (found bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	all := t.byPhone[identity.PhoneAt(a.Remote)]
	i := slices.IndexFunc(all, func(e *entry) bool { return e.association.Node == a.Node })
	if i < 0 {
		return false
	}
	e, life := all[i], registration+Grace
	if e.association.Established {
		life = max(life, time.Until(e.expires))
	} else {
		t.temporary--
	}
	for _, earlier := range slices.Clone(all[:i]) {
		if earlier.association.holder() != a.holder() || e.association.Established {
			continue
		}
		if earlier.association.Established {
			life = max(life, time.Until(earlier.registeredUntil))
		}
		switch {
		case e.old == nil: // the phone began in the clear, so it has them no more
			t.remove(earlier)
		case earlier == e.old:
			t.expireIn(earlier, max(time.Until(earlier.expires), Grace))
		default:
			t.expireIn(earlier, min(time.Until(earlier.expires), Grace))
		}
	}
	e.association.Established, e.registered = true, time.Now()
	t.expireIn(e, life)
	e.registeredUntil = e.expires
	return true
}

// takeIntoUse starts the end of the old association, now that the phone has shown that it has the new one.
func (t *Table) takeIntoUse(e *entry) {
	if old := e.old; old != nil && e.association.Established {
		e.old = nil
		if t.has(old) {
			t.expireIn(old, min(time.Until(old.expires), Grace))
		}
	}
}

// Retire ends the phone's associations that match, after at most this long.
func (t *Table) Retire(phone identity.Phone, after time.Duration, match func(Association) bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, e := range t.byPhone[phone] {
		if match(e.association) {
			t.expireIn(e, min(time.Until(e.expires), after))
			e.registeredUntil = time.Now().Add(min(time.Until(e.registeredUntil), after))
		}
	}
}

// Supersede ends at once, even if a call holds them, the phone's established associations
// that match and were last registered before a moment.
func (t *Table) Supersede(phone identity.Phone, before time.Time, match func(Association) bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, e := range slices.Clone(t.byPhone[phone]) {
		if e.association.Established && e.registered.Before(before) && match(e.association) {
			t.remove(e)
		}
	}
}

// Len returns the number of associations.
func (t *Table) Len() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.all
}

// Close takes the associations out of the kernel. With bequeath, those of live registrations stay for the next run.
func (t *Table) Close(bequeath bool) {
	t.mu.Lock()
	t.abandon.Stop()
	for phone, entries := range t.byPhone {
		for _, e := range slices.Clone(entries) {
			if bequeath && time.Now().Before(e.registeredUntil) && t.successor(e) == e {
				e.timer.Stop()
			} else {
				t.remove(e)
			}
		}
		delete(t.byPhone, phone)
	}
	for phone := range t.leftovers {
		if !bequeath {
			t.dropLeftovers(phone)
		}
	}
	t.closed = true
	t.queue(func() {})
	t.mu.Unlock()
	<-t.done
}
