package directory

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/sip/transaction"
)

// QuickestReuse is less than any network takes to give an address to the next phone.
const QuickestReuse = 250 * time.Millisecond

// BindingsAt returns the home registrations at an address, whoever holds it.
func (d *Directory) BindingsAt(phone identity.Phone) registry.Bindings { return d.bindings.At(phone) }

// TieOf returns what a home registration says of its address.
func TieOf(b *registry.Binding) Tie {
	return Tie{Flow: b.Flow, At: b.Seen, Subscriber: b.Subscriber, Account: AccountOf(b), Numbers: b.Numbers(), SIM: b.SIM(), OfSIM: b.OfSIM(), Live: true}
}

// tieInUse is TieOf for a request. A release counts against a doubted registration, until its subscriber is named there again.
func tieInUse(b *registry.Binding) Tie {
	t := TieOf(b)
	if b.Doubted {
		t.At, t.Live = 0, false
	}
	return t
}

// ServiceOf returns the service of a registration's policy sessions. The emergency APN refuses one without.
func ServiceOf(b *registry.Binding) emergency.Service {
	if b.Emergency {
		return emergency.SOS
	}
	return ""
}

func (d *Directory) roamerAt(phone identity.Phone) (store.Record[emergency.Registration], Tie, bool) {
	r, ok := d.roamers.Local(phone.String())
	if !ok {
		return r, Tie{}, false
	}
	flow := r.Value.Flow
	if !flow.Remote.IsValid() { // the first release stored none
		flow.Remote = netip.AddrPortFrom(netip.AddrFrom16(phone.Bytes()).Unmap(), 0)
	}
	return r, Tie{Flow: flow, At: r.Since.UnixMicro(), Subscriber: r.Value.Subscriber, Live: true}, true
}

// RoamerAt returns the registration that was answered here for an address, whoever holds it, and its expiry.
func (d *Directory) RoamerAt(phone identity.Phone) (emergency.Registration, time.Time, bool) {
	r, ok := d.roamers.Local(phone.String())
	return r.Value, r.Expires, ok
}

func (d *Directory) registrationsAt(phone identity.Phone) (all []Tie) {
	if _, t, ok := d.roamerAt(phone); ok {
		all = append(all, t)
	}
	for _, b := range d.BindingsAt(phone) {
		all = append(all, TieOf(&b))
	}
	return all
}

// RegisterRoamer stores a registration that this node answered. It takes the inquiry over.
func (d *Directory) RegisterRoamer(r emergency.Registration, expiry time.Duration, asked *Inquiry) {
	phone, began, expires := identity.PhoneAt(r.Flow.Remote.Addr()), asked.date(d.Now()), time.Now().Add(expiry)
	r.Since, r.Watcher = began, d.self()
	if old, t, ok := d.roamerAt(phone); ok && old.Value.Flow == r.Flow && old.Value.Contact == r.Contact && d.Holder(t, r.Subscriber) == This {
		r.Since = old.Value.Since
	}
	d.roamers.Put(phone.String(), store.Record[emergency.Registration]{Value: r, Since: time.UnixMicro(began), Expires: expires})
	d.noteWhereabouts(nameOfSIM(r.Subscriber), true, phone, expires)
	d.keepWatch(registry.Locator{Phone: phone}, r.Flow.Remote.Addr(), emergency.SOS, expires, asked)
}

// DeregisterRoamer ends the roamer's registration at an address, on every node.
func (d *Directory) DeregisterRoamer(phone identity.Phone) {
	lifetime := d.settings.Load().Config.Emergency.RegistrationExpiry
	d.deleteRoamer(phone, store.Record[emergency.Registration]{Since: time.UnixMicro(d.Now()), Expires: time.Now().Add(lifetime)})
}

// deleteRoamer spares a later registration than r, which this node may not have seen.
func (d *Directory) deleteRoamer(phone identity.Phone, r store.Record[emergency.Registration]) {
	r.Since = r.Since.Add(time.Microsecond) // inheritAt may have moved it
	d.roamers.Delete(phone.String(), r)
	d.reviewWatches(phone)
}

// Divert notes that a home phone was told to use GIBA, so that its next REGISTER is answered here too.
func (d *Directory) Divert(phone identity.Phone) {
	now := time.Now()
	d.diverted.Put(phone.String(), store.Record[bool]{Value: true, Since: now, Expires: now.Add(transaction.Timeout)})
}

// Diverted reports whether any node has lately diverted the phone.
func (d *Directory) Diverted(ctx context.Context, phone identity.Phone) bool {
	_, err := d.diverted.Get(ctx, phone.String())
	return err == nil
}

// Bind stores a registration that a registrar has accepted, and takes the inquiry over, if there is one.
// began is when its REGISTER came.
// It reports whether the registration lacks a subscription that this node renews.
func (d *Directory) Bind(b registry.Binding, began Moment, asked *Inquiry) (unsubscribed bool) {
	locator, expires := b.Locator(), time.Unix(b.Expires, 0)
	b.Seen, b.Watcher = d.Now(), d.self()
	b.Doubted = d.policy != nil && !asked.vouches(&b) && d.ReleasedSince(locator.Phone, began)
	if !b.Doubted {
		b.Seen = asked.date(b.Seen)
	}
	b.Since = b.Seen
	old := d.BindingsAt(locator.Phone).Find(locator)
	current := old != nil && !d.isOver(TieOf(old))
	if current && old.Seen > began && d.ReleasedSince(locator.Phone, min(began, b.Seen)) { // the phone has registered again, on its next connection
		asked.Close()
		return false
	}
	if current && !b.Subscriber.Differs(old.Subscriber) {
		b.Subscription, b.Notifier, b.Subscriber = old.Subscription, old.Notifier, b.Subscriber.Or(old.Subscriber)
		if old.Flow == b.Flow && old.Contact == b.Contact {
			b.Since = old.Since
		}
	}
	asOf := d.latestAt(locator.Phone)
	d.bindings.Change(locator.Phone, func(all registry.Bindings) registry.Bindings {
		if other := all.Find(locator); other != nil && other.Seen > asOf { // through another node, while this edit waited
			return all
		}
		return all.With(b)
	})
	d.noteWhereabouts(nameOfAccount(AccountOf(&b)), b.Emergency, locator.Phone, expires)
	d.noteWhereabouts(nameOfSIM(b.Subscriber), b.Emergency, locator.Phone, expires)
	if b.Doubted {
		asked = d.verify(&b, asked)
		defer d.reviewWatches(locator.Phone) // the answer may come before the watch
	}
	isNew := d.keepWatch(locator, b.Flow.Remote.Addr(), ServiceOf(&b), expires, asked)
	if asked != nil && !b.Doubted && b.Seen-began > QuickestReuse.Microseconds() {
		d.later(func(ctx context.Context) { d.doubtIfReleased(ctx, &b, began, asked) })
	}
	d.evictSoon(locator.Phone)
	d.observers.tell(locator.Phone)
	return isNew || b.Subscription == ""
}

// doubtIfReleased is for a slow registration. Another node may have heard of a release meanwhile.
func (d *Directory) doubtIfReleased(ctx context.Context, b *registry.Binding, began Moment, asked *Inquiry) {
	if b.Emergency && asked.stands() {
		return
	}
	if err := d.CatchUp(ctx, b.Phone(), Evidence); err != nil || !d.ReleasedSince(b.Phone(), began) {
		return
	}
	if !asked.stands() {
		d.Edit(b.Locator(), func(o *registry.Binding) { o.Doubted = o.Doubted || o.Seen == b.Seen })
	}
	d.verify(b, asked)
}

// tie joins a registration to whom the policy function named when it was made.
func (d *Directory) tie(l registry.Locator, holder identity.Subscriber) {
	b := d.BindingsAt(l.Phone).Find(l)
	if b == nil || !holder.Known() || b.Subscriber == holder {
		return
	}
	if giba := b.Private == "" && b.SIM() != "" && b.SIM() == b.Subscriber.IMSI; giba && holder.Differs(b.Subscriber) {
		d.Unbind(l.Phone, 0, b.Is) // GIBA goes by the address, and that is someone else's
		return
	}
	if !holder.Differs(b.Subscriber) {
		holder = holder.Or(b.Subscriber)
	}
	d.Edit(l, func(b *registry.Binding) { b.Subscriber = holder })
	d.noteWhereabouts(nameOfSIM(holder), b.Emergency, l.Phone, time.Unix(b.Expires, 0))
}

// Edit changes one registration, if it is still there.
func (d *Directory) Edit(l registry.Locator, edit func(*registry.Binding)) {
	known := d.BindingsAt(l.Phone).Find(l)
	if known == nil {
		return
	}
	d.bindings.Change(l.Phone, func(all registry.Bindings) registry.Bindings {
		if b := all.Find(l); b != nil && b.Seen <= known.Seen {
			edit(b)
		}
		return all
	})
}

// Unbind ends the phone's registrations that match, and after linger the associations that only they needed.
func (d *Directory) Unbind(phone identity.Phone, linger time.Duration, match func(*registry.Binding) bool) {
	asOf := d.latestAt(phone)
	ends := func(b registry.Binding) bool { return b.Seen <= asOf && match(&b) }
	ended := slices.DeleteFunc(slices.Clone(d.BindingsAt(phone)), func(b registry.Binding) bool { return !ends(b) })
	if len(ended) == 0 && !d.bindings.Table.Blind() {
		return
	}
	d.bindings.Change(phone, func(all registry.Bindings) registry.Bindings { return slices.DeleteFunc(all, ends) })
	d.reviewWatches(phone)
	d.retireAssociations(phone, ended, d.BindingsAt(phone), linger)
}

// latestAt returns the present, or a later moment at which a node whose clock
// is ahead saw a registration. An edit that has to wait for Redis spares what is newer.
func (d *Directory) latestAt(phone identity.Phone) Moment {
	latest := d.Now()
	for _, b := range d.BindingsAt(phone) {
		latest = max(latest, b.Seen)
	}
	return latest
}
