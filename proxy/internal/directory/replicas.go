package directory

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/pcscf/pcscf/internal/base/pace"
	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/ipsec"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/proxy/internal/replica"
)

// This file keeps the node's copies in step with the other nodes'.

const (
	maxChores    = 16384
	choreWorkers = 4
)

// Scope says which records of an address to catch up with.
type Scope uint8

// The records of an address.
const (
	Bindings Scope = 1 << iota // its home registrations
	Roamer                     // its roamer's registration
	Evidence                   // who has held it

	Everything = Bindings | Roamer | Evidence
)

// CatchUp fetches what the other nodes know of an address. It comes before any refusal, edit
// or deletion, which a stale copy would get wrong. With an error, the node knows what it knew.
func (d *Directory) CatchUp(ctx context.Context, phone identity.Phone, scope Scope) error {
	if !d.Shared() {
		return nil
	}
	key, before := phone.String(), d.bindings.At(phone)
	var reads []func() error
	if scope&Bindings != 0 {
		reads = append(reads, func() error { return d.bindings.Table.Adopt(ctx, key) })
	}
	if scope&Roamer != 0 {
		reads = append(reads, func() error { return d.roamers.Adopt(ctx, key) })
	}
	if scope&Evidence != 0 {
		reads = append(reads, func() error { return d.adoptHolder(ctx, key) }, func() error { return d.vacancies.Adopt(ctx, key) })
	}
	err := together(reads...)
	left := d.bindings.At(phone)
	ended := slices.DeleteFunc(slices.Clone(before), func(b registry.Binding) bool { return left.Find(b.Locator()) != nil })
	d.retireAssociations(phone, ended, left, ipsec.Grace)
	d.supersedeAssociations(phone, left)
	d.reviewWatches(phone)
	return err
}

// writeBehind is how long another node's latest write may take to reach Redis.
const writeBehind = 2 * pace.Behind

// CatchUpAgain is CatchUp for a request that is about to be refused for want of a
// registration. The phone may have had its 200 from another node a moment ago.
func (d *Directory) CatchUpAgain(ctx context.Context, phone identity.Phone, scope Scope) error {
	time.Sleep(writeBehind)
	return d.CatchUp(ctx, phone, scope)
}

// HasReplicas reports whether another node is running.
func (d *Directory) HasReplicas() bool { return !d.replicas.Alone() }

// together runs reads side by side, so that they share one wait.
func together(reads ...func() error) error {
	if len(reads) == 0 {
		return nil
	}
	errs := make([]error, len(reads))
	var others sync.WaitGroup
	for i, read := range reads[1:] {
		others.Go(func() { errs[i+1] = read() })
	}
	errs[0] = reads[0]()
	others.Wait()
	return errors.Join(errs...)
}

// written names the records that a node has just changed in Redis.
type written struct {
	Addresses []string `json:"addresses,omitempty"`
	Names     []string `json:"names,omitempty"` // keys of the whereabouts
}

func (d *Directory) announceAddresses(keys []string) {
	if d.HasReplicas() {
		d.news.Tell(written{Addresses: slices.Clone(keys)})
	}
}

func (d *Directory) announceNames(keys []string) {
	if d.HasReplicas() {
		d.news.Tell(written{Names: slices.Clone(keys)})
	}
}

// hear refreshes the records that this node has a use for.
func (d *Directory) hear(w written, reply func(struct{}, bool)) {
	defer reply(struct{}{}, false)
	for _, key := range w.Addresses {
		phone, err := identity.ParsePhone(key)
		if err == nil && (d.holders.Holds(key) || d.roamers.Holds(key) || d.bindings.Table.Holds(key) || len(d.observers.of(phone)) > 0) {
			d.later(func(ctx context.Context) { d.reconcile(ctx, phone) })
		}
	}
	for _, key := range w.Names {
		if name, _, _ := strings.Cut(key, kindSeparator); d.registered.Holds(key) || d.callers.Holds(name) {
			d.later(func(ctx context.Context) { _ = d.follow(ctx, key) }) // a call that needs it asks again
		}
	}
}

// later queues work that needs Redis. It may be dropped: every answer is weighed anew when it is used.
func (d *Directory) later(chore func(context.Context)) {
	select {
	case d.chores <- chore:
	default:
	}
}

func (d *Directory) doChores(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case chore := <-d.chores:
			chore(store.Patient(ctx))
		}
	}
}

func (d *Directory) reconcile(ctx context.Context, phone identity.Phone) {
	err := d.CatchUp(ctx, phone, Everything)
	d.evict(phone, err == nil)
	d.observers.tell(phone)
}

// evictSoon ends the registrations that the evidence contradicts.
func (d *Directory) evictSoon(phone identity.Phone) {
	switch {
	case !slices.ContainsFunc(d.registrationsAt(phone), d.isOver):
	case d.Shared():
		d.later(func(ctx context.Context) { d.reconcile(ctx, phone) })
	default:
		d.evict(phone, true)
	}
}

// isOver reports whether a registration has lost its address. An IPsec association proves its holder, whoever the policy function names.
func (d *Directory) isOver(t Tie) bool {
	if t.Flow.Protected && t.Account.AOR != "" {
		return d.ReleasedSince(t.Phone(), t.At)
	}
	return d.Holder(t, identity.Subscriber{}).Gone()
}

// evict leaves the bindings of a node that has not caught up: an edit writes all those of the address.
func (d *Directory) evict(phone identity.Phone, caughtUp bool) {
	if r, t, ok := d.roamerAt(phone); ok && d.isOver(t) {
		d.deleteRoamer(phone, r)
	}
	var over []registry.Locator
	for _, b := range d.BindingsAt(phone) {
		if d.isOver(TieOf(&b)) {
			over = append(over, b.Locator())
		}
	}
	for _, l := range over {
		d.endWatch(l)
	}
	if caughtUp && len(over) > 0 {
		d.Unbind(phone, 0, func(b *registry.Binding) bool { return slices.Contains(over, b.Locator()) })
	}
}

// Inherit takes on this node's share of the registrations whose watcher has gone. They are unconfirmed until their sessions are open again.
func (d *Directory) Inherit(ctx context.Context) error {
	if d.policy == nil {
		return nil
	}
	ctx = store.Patient(ctx)
	var missed error
	inherit := func(key string) {
		phone, err := identity.ParsePhone(key)
		if err != nil || !d.replicas.Heir(key) {
			return
		}
		err = d.CatchUp(ctx, phone, Everything)
		if err != nil {
			missed = err
			return
		}
		d.evict(phone, true)
		d.inheritAt(phone)
	}
	roamersErr := d.roamers.Scan(ctx, func(key string, r store.Record[emergency.Registration]) {
		if d.orphaned(r.Value.Watcher) {
			inherit(key)
		}
	})
	bindingsErr := d.bindings.Table.Scan(ctx, func(key string, r store.Record[registry.Bindings]) {
		if slices.ContainsFunc(r.Value, func(b registry.Binding) bool { return d.orphaned(b.Watcher) }) {
			inherit(key)
		}
	})
	return errors.Join(roamersErr, bindingsErr, missed)
}

func (d *Directory) orphaned(watcher string) bool {
	return d.replicas.Settled() && !d.replicas.Alive(replica.ID(watcher))
}

func (d *Directory) inheritAt(phone identity.Phone) {
	if r, t, ok := d.roamerAt(phone); ok && d.orphaned(r.Value.Watcher) {
		r.Value.Watcher, r.Since = d.self(), r.Since.Add(time.Microsecond)
		d.roamers.Put(phone.String(), r)
		d.watchAgain(registry.Locator{Phone: phone}, t.Flow.Remote.Addr(), emergency.SOS, r.Expires)
	}
	for _, b := range d.BindingsAt(phone) {
		if d.orphaned(b.Watcher) {
			d.Edit(b.Locator(), func(current *registry.Binding) { current.Watcher = d.self() })
			d.watchAgain(b.Locator(), b.Flow.Remote.Addr(), ServiceOf(&b), time.Unix(b.Expires, 0))
		}
	}
}

func (d *Directory) self() string { return string(d.replicas.Self()) }
