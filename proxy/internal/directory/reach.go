package directory

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/wire"
)

// Party is a subscriber, by whatever the network knows of it. It is stored with a call.
type Party struct {
	Subscriber identity.Subscriber `json:"subscriber,omitzero"`
	Account    Account             `json:"account,omitzero"`
	Number     identity.MSISDN     `json:"number,omitempty"`
}

// PartyOf returns whose a registration is.
func PartyOf(b *registry.Binding) Party {
	p := Party{Subscriber: b.Subscriber, Account: AccountOf(b)}
	if numbers := b.Numbers(); len(numbers) > 0 {
		p.Number = numbers[0]
	}
	return p
}

// Tie returns the record of the party's being heard on a flow.
func (p Party) Tie(flow transport.Flow, at Moment) Tie {
	t := Tie{Flow: flow, At: at, Subscriber: p.Subscriber, Account: p.Account}
	if p.Number != "" {
		t.Numbers = []identity.MSISDN{p.Number}
	}
	return t
}

// Way is one way to a subscriber. Holder says whether it still leads there.
type Way struct {
	Tie     Tie
	Contact string
	// Since is when the network first tied it to the subscriber. A refresh does not make a way new.
	Since Moment
	// Emergency is set unless it is a normal registration.
	Emergency bool
	// Unconfirmed: no policy session would have heard of its address's release.
	Unconfirmed bool
	// doubtful ways come last. They lack a Contact, or may lead to another device of the account.
	doubtful bool
}

// WaysBack returns the ways to a caller, the newest first, less those that it is known to have left.
func (d *Directory) WaysBack(c Callee) []Way {
	var ways []Way
	for _, t := range c.traces {
		ways = append(ways, Way{Tie: c.Party.Tie(t.Flow, t.At), Contact: t.Contact, Since: t.At, Emergency: true, doubtful: t.Hint})
	}
	for _, w := range d.registeredWays(c.Party, ways) {
		w.Tie.Live = false // passing it over for one callback does not end it
		ways = append(ways, w)
	}
	return rank(ways)
}

// WaysTo returns the ways to a registered phone: its own, and any by which the same device has registered since.
func (d *Directory) WaysTo(b *registry.Binding) []Way {
	own := d.wayOf(b)
	ways := slices.DeleteFunc(d.registeredWays(PartyOf(b), []Way{own}), func(w Way) bool {
		// The registrar chose among the account's devices, and between its two kinds of registration.
		return w.doubtful || w.Emergency != own.Emergency || w.Since <= own.Since || w.Tie.Account != own.Tie.Account
	})
	return rank(append(ways, own))
}

// WaysBeside returns the ways to the phone of a dialog other than the dialog's own, the newest first.
func (d *Directory) WaysBeside(p Party, own Way) []Way {
	if p == (Party{}) {
		return nil
	}
	return rank(slices.DeleteFunc(d.registeredWays(p, []Way{own}), func(w Way) bool { return w.doubtful }))
}

func rank(ways []Way) []Way {
	slices.SortStableFunc(ways, func(a, b Way) int {
		switch {
		case a.doubtful == b.doubtful:
			return cmp.Compare(b.Since, a.Since)
		case a.doubtful:
			return 1
		}
		return -1
	})
	return ways
}

// registeredWays returns the party's registrations: at the addresses of the known ways, and wherever it registered last.
func (d *Directory) registeredWays(p Party, known []Way) (ways []Way) {
	var phones []identity.Phone
	for _, w := range known {
		phones = include(phones, w.Tie.Phone())
	}
	familiar := len(phones)
	for _, key := range p.whereabouts() {
		if phone, ok := d.lastRegisteredAt(key); ok {
			phones = include(phones, phone)
		}
	}
	for i, phone := range phones {
		if r, t, ok := d.roamerAt(phone); ok && r.Value.Contact != "" && sameSIM(p.Subscriber, t.Subscriber) {
			unconfirmed := !d.confirmed(registry.Locator{Phone: phone}, r.Value.Watcher)
			ways = append(ways, Way{Tie: t, Contact: r.Value.Contact, Since: r.Value.Since, Emergency: true, Unconfirmed: unconfirmed})
		}
		for _, b := range d.BindingsAt(phone) {
			if p.owns(&b, i < familiar) {
				w := d.wayOf(&b)
				unnamed := b.Instance == "" && !b.Flow.Protected && !sameSIM(p.Subscriber, b.Subscriber)
				w.doubtful = p.Account.otherDevice(w.Tie.Account) || i >= familiar && unnamed
				ways = append(ways, w)
			}
		}
	}
	return slices.DeleteFunc(ways, func(w Way) bool { return d.isOver(w.Tie) })
}

func include(phones []identity.Phone, phone identity.Phone) []identity.Phone {
	if slices.Contains(phones, phone) {
		return phones
	}
	return append(phones, phone)
}

func sameSIM(a, b identity.Subscriber) bool {
	a.IMEI = ""
	return a.Same(b)
}

// owns reports whether a registration is the party's own. That the policy function names
// one SIM for both is not enough: another account may be tethered behind it.
func (p Party) owns(b *registry.Binding, atFamiliarAddress bool) bool {
	hasNumber := slices.Contains(b.Numbers(), cmp.Or(p.Number, p.Subscriber.MSISDN))
	account := AccountOf(b)
	switch {
	case p.Subscriber.Differs(b.Subscriber):
		return false
	case account == p.Account:
		return true
	case p.Subscriber.IMSI != "" && p.Subscriber.IMSI == b.SIM():
		return p.Account.AOR == "" || account.AOR == p.Account.AOR || hasNumber
	case sameSIM(p.Subscriber, b.Subscriber):
		return hasNumber || b.Emergency && p.Account.AOR == ""
	}
	return atFamiliarAddress && !p.Account.otherDevice(account) && (hasNumber || account.AOR == p.Account.AOR)
}

func (d *Directory) wayOf(b *registry.Binding) Way {
	return Way{Tie: tieInUse(b), Contact: b.Contact, Since: b.Since, Emergency: b.Emergency, Unconfirmed: !d.confirmed(b.Locator(), b.Watcher)}
}

// A key of the whereabouts is a name and a kind of registration. Each has one value, so no writer needs to read.
const kindSeparator = "/"

func whereaboutsKey(name string, emergency bool) string {
	if emergency {
		return name + kindSeparator + "sos"
	}
	return name + kindSeparator + "normal"
}

func (p Party) whereabouts() (keys []string) {
	for _, name := range [...]string{nameOfSIM(p.Subscriber), nameOfAccount(p.Account)} {
		if name != "" {
			keys = append(keys, whereaboutsKey(name, true), whereaboutsKey(name, false))
		}
	}
	return keys
}

func (d *Directory) noteWhereabouts(name string, emergency bool, phone identity.Phone, expires time.Time) {
	if name != "" {
		d.registered.Put(whereaboutsKey(name, emergency), store.Record[string]{Value: phone.String(), Since: time.UnixMicro(d.Now()), Expires: expires})
	}
}

func (d *Directory) lastRegisteredAt(key string) (identity.Phone, bool) {
	r, ok := d.registered.Local(key)
	if !ok {
		return identity.Phone{}, false
	}
	phone, err := identity.ParsePhone(r.Value)
	return phone, err == nil
}

// Follow catches up with where a party has registered, and with these addresses.
func (d *Directory) Follow(ctx context.Context, p Party, phones ...identity.Phone) error {
	if !d.Shared() {
		return nil
	}
	var reads []func() error
	for _, key := range p.whereabouts() {
		reads = append(reads, func() error { return d.follow(ctx, key, phones...) })
	}
	for i, phone := range phones {
		if slices.Index(phones, phone) == i {
			reads = append(reads, func() error { return d.CatchUp(ctx, phone, Everything) })
		}
	}
	return together(reads...)
}

func (d *Directory) follow(ctx context.Context, key string, except ...identity.Phone) error {
	err := d.registered.Adopt(ctx, key)
	if phone, ok := d.lastRegisteredAt(key); ok && err == nil && !slices.Contains(except, phone) {
		return d.CatchUp(ctx, phone, Everything)
	}
	return err
}

// IsAt reports whether the network has tied the party to the address of a flow, by a registration that the flow is as secure as.
// One from before a moment counts only while a policy session would hear of its end. That session may be
// another node's, and lost, so the policy function is asked too. Only its word to the contrary counts.
func (d *Directory) IsAt(ctx context.Context, p Party, from transport.Flow, since Moment) bool {
	if p == (Party{}) {
		return false
	}
	ways := slices.DeleteFunc(d.registeredWays(p, nil), func(w Way) bool {
		return w.doubtful || w.Tie.Phone() != identity.PhoneAt(from.Remote.Addr()) || !wire.Secure(from) && wire.Secure(w.Tie.Flow)
	})
	if slices.ContainsFunc(ways, func(w Way) bool { return w.Tie.At > since }) {
		return true
	}
	i := slices.IndexFunc(ways, func(w Way) bool { return !w.Unconfirmed })
	return i >= 0 && !d.Holder(ways[i].Tie, d.whoIs(ctx, from, ways[i].Emergency)).Gone()
}
