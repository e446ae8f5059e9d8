package directory

import (
	"context"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// Holder says who has an address now, compared with the subscriber of a stored record.
type Holder uint8

// The answers. Only This shows that the record holds, and only Other that it does not.
const (
	// Unknown: the network has said nothing that bears on it.
	Unknown Holder = iota
	// This subscriber, as the policy function has just confirmed.
	This
	// Other: someone else.
	Other
	// Vacated: the address has been released since, and nothing shows that this subscriber has it back.
	Vacated
	// Unproven: the network names a holder, and nothing ties the record to it.
	// Evidence about the present holder never vouches for an older record.
	Unproven
)

// Gone reports whether the record's subscriber has left the address.
func (h Holder) Gone() bool { return h == Other || h == Vacated }

// Tie is what a stored record says: that a subscriber was at the far end of a flow at some moment.
type Tie struct {
	Flow transport.Flow
	At   Moment
	// Subscriber is whom the network named then, if anyone.
	Subscriber identity.Subscriber

	// What a registrar authenticated, if one did.
	Account Account
	Numbers []identity.MSISDN
	SIM     identity.IMSI
	OfSIM   bool // its digits are surely an IMSI
	// Live is set if the record is a registration, not the trace of a call.
	Live bool
}

// Account is a home subscriber's device, as its registrations name it.
type Account struct {
	AOR      string `json:"aor,omitempty"`
	Instance string `json:"instance,omitempty"`
}

// AccountOf returns that of a registration.
func AccountOf(b *registry.Binding) Account {
	aor, _ := message.ParseURI(b.AOR)
	return Account{aor.Subscriber() + "@" + strings.ToLower(aor.Host), b.Instance}
}

func (a Account) otherDevice(o Account) bool {
	return a.Instance != "" && o.Instance != "" && a.Instance != o.Instance
}

// isOf reports whether the registered identity is derived from a NAI.
func (a Account) isOf(nai identity.NAI) bool {
	user, host, _ := strings.Cut(a.AOR, "@")
	return nai.Is(user, host)
}

func (a Account) differs(o Account) bool { return a.AOR != "" && o.AOR != "" && a.AOR != o.AOR }

// Phone returns the address that the record is about.
func (t *Tie) Phone() identity.Phone { return identity.PhoneAt(t.Flow.Remote.Addr()) }

// compare sets a subscriber that the network names beside the record's.
func (t *Tie) compare(named identity.Subscriber) Holder {
	switch {
	case !named.Known():
		return Unknown
	case named.Differs(t.Subscriber):
		return Other
	case named.Same(t.Subscriber), named.IMSI != "" && named.IMSI == t.SIM, t.Account.isOf(named.NAI), slices.Contains(t.Numbers, named.MSISDN):
		return This
	case named.MSISDN != "" && len(t.Numbers) > 0, named.IMSI != "" && t.OfSIM:
		return Other
	}
	return Unproven
}

// Holder weighs a record against all that this node knows of its address. network
// is whom the policy function has named just now, if anyone.
func (d *Directory) Holder(t Tie, network identity.Subscriber) Holder {
	verdict := t.compare(network)
	if verdict == This && !t.Live || verdict == Other {
		return verdict
	}
	key := t.Phone().String()
	vacated := d.vacated(key)
	remembered := Unknown
	if h, ok := d.holders.Local(key); ok && h.Since.UnixMicro() > max(t.At, vacated) {
		remembered = t.compare(h.Value)
	}
	switch {
	case remembered == Other && verdict != This:
		return Other
	case t.Live && vacated > t.At: // a registration does not outlive its connection, even if the phone gets the address again
		return Vacated
	case verdict == This:
		return This
	case d.displaced(&t, d.bindings.At(t.Phone())):
		return Other
	case remembered == This:
		return verdict
	case vacated > t.At:
		return Vacated
	case remembered == Unproven:
		return Unproven
	}
	return verdict
}

// HasLeft reports whether the phone of a dialog is known to have lost its address. That ends the call, so it takes more than for a callback.
func (d *Directory) HasLeft(t Tie, hasSessionAt func(identity.Phone) bool) bool {
	t.Numbers, t.Live = nil, true // a SIM's own number need not be the registered one
	holder := d.Holder(t, identity.Subscriber{})
	if holder != Vacated {
		return holder == Other
	}
	if last, ok := d.holders.Local(t.Phone().String()); ok && last.Since.UnixMicro() > t.At && t.compare(last.Value) == Other {
		return true // someone else has come and gone since
	}
	t.Live = false
	regained := !d.Holder(t, identity.Subscriber{}).Gone()
	// The news can be late, and about an earlier connection. The call's own session would have been aborted too.
	return !regained && !hasSessionAt(t.Phone())
}

// Tenure names an address at a moment, for as long as it is not known to have changed hands.
func (d *Directory) Tenure(phone identity.Phone, at Moment) string {
	key := phone.String()
	switch vacated := d.vacated(key); {
	case vacated > at: // the news may be late, and the moment either holder's
		return key + " at " + strconv.FormatInt(at, 10)
	case vacated != 0:
		return key + " since " + strconv.FormatInt(vacated, 10)
	}
	return key
}

// ReleasedSince reports whether news of an address's release has come after a moment.
func (d *Directory) ReleasedSince(phone identity.Phone, m Moment) bool {
	v, ok := d.vacancies.Local(phone.String())
	return ok && v.Value && v.Since.UnixMicro() > m
}

func (d *Directory) vacated(key string) Moment {
	if v, ok := d.vacancies.Local(key); ok {
		return v.Since.UnixMicro()
	}
	return 0
}

// displaced reports whether a later registration shows that someone else has taken the record's place.
func (d *Directory) displaced(t *Tie, all registry.Bindings) bool {
	own := slices.IndexFunc(all, func(b registry.Binding) bool { return AccountOf(&b) == t.Account })
	return slices.ContainsFunc(all, func(b registry.Binding) bool {
		if b.Since <= t.At {
			return false
		}
		watched := own >= 0 && d.policy != nil && d.confirmed(all[own].Locator(), all[own].Watcher)
		return displaces(&b, t, own >= 0, watched)
	})
}

// displaces is wary of ending a registration: several may share an address, and the lines of one device a port.
// watched is set if the record's own registration has a policy session, which would have heard of a new holder.
func displaces(b *registry.Binding, t *Tie, stillRegistered, watched bool) bool {
	samePort, account := b.Flow.Remote == t.Flow.Remote, AccountOf(b)
	authenticated := b.Subscriber
	if b.Flow.Protected && authenticated.IMSI == "" {
		authenticated.IMSI = b.SIM()
	}
	switch {
	case authenticated.Differs(t.Subscriber):
		return samePort || !t.Live
	case t.Account.AOR == "" || account.AOR == t.Account.AOR:
		return false
	case slices.ContainsFunc(b.Numbers(), func(n identity.MSISDN) bool { return slices.Contains(t.Numbers, n) }):
		return false
	case b.Flow.Protected && t.Flow.Protected && samePort:
		return true // its association has replaced the record's
	case account.Instance != "" && t.Account.Instance != "":
		return account.Instance != t.Account.Instance && (samePort || !stillRegistered)
	}
	return !t.Live && !watched && (samePort || !stillRegistered)
}

// reaffirm is how often the same answer about an address is stored again.
const reaffirm = 10 * time.Second

// repeats reports whether an answer adds nothing to one that was stored a moment ago.
func (d *Directory) repeats(phone identity.Phone, holder identity.Subscriber, at Moment) bool {
	key := phone.String()
	last, known := d.holders.Local(key)
	seen := last.Since.UnixMicro()
	return known && holder == last.Value && at-seen < reaffirm.Microseconds() && d.vacated(key) < seen && !d.contradicted(phone, holder)
}

// learn takes the policy function's word that a subscriber held an address at a moment.
func (d *Directory) learn(phone identity.Phone, holder identity.Subscriber, at Moment) {
	if !holder.Known() {
		return
	}
	key := phone.String()
	last, known := d.holders.Local(key)
	// An answer that was overtaken replaces nothing, but still shows that the address has changed hands.
	d.holders.Put(key, store.Record[identity.Subscriber]{Value: holder, Since: time.UnixMicro(at), Expires: d.evidenceExpiry()})
	if known && holder.Differs(last.Value) {
		d.vacate(key, min(at, last.Since.UnixMicro()), false)
	}
	d.evictSoon(phone)
	d.observers.tell(phone)
}

// adoptHolder takes whom another node has heard named. That node may not have known of the holder before.
func (d *Directory) adoptHolder(ctx context.Context, key string) error {
	last, known := d.holders.Local(key)
	err := d.holders.Adopt(ctx, key)
	if now, _ := d.holders.Local(key); known && now.Value.Differs(last.Value) && d.vacated(key) < last.Since.UnixMicro() {
		d.vacate(key, last.Since.UnixMicro(), false)
	}
	return err
}

// contradicted reports whether a registration at an address is of someone other than its holder.
func (d *Directory) contradicted(phone identity.Phone, holder identity.Subscriber) bool {
	return slices.ContainsFunc(d.registrationsAt(phone), func(t Tie) bool { return t.compare(holder) == Other })
}

// release takes the news that a subscriber's connection has ended, from a session that was opened and aborted at these moments.
func (d *Directory) release(phone identity.Phone, holder identity.Subscriber, opened, aborted Moment) {
	key := phone.String()
	last, known := d.holders.Local(key)
	// The news can be late. If it is not, the later session hears it too.
	if known && last.Value.Differs(holder) || d.watchedSince(phone, opened) {
		return
	}
	d.vacate(key, aborted, true)
	d.evictSoon(phone)
	d.observers.tell(phone)
}

func (d *Directory) vacate(key string, at Moment, released bool) {
	d.vacancies.Put(key, store.Record[bool]{Value: released, Since: time.UnixMicro(at), Expires: d.evidenceExpiry()})
}

// evidenceExpiry lets evidence outlast the mappings that it may contradict. Registrations that it contradicts are ended.
func (d *Directory) evidenceExpiry() time.Time {
	ttl := d.settings.Load().Config.Callback.TTL
	return time.Now().Add(ttl + ttl/2 + 2*reaffirm)
}

// prolong keeps what has been learnt of an address since a trace, for as long as a long call keeps that trace.
func (d *Directory) prolong(t trace) {
	key, expires := t.phone().String(), d.evidenceExpiry()
	if v, ok := d.vacancies.Local(key); ok && v.Since.UnixMicro() > t.At {
		v.Expires = expires
		d.vacancies.Put(key, v)
	}
	if h, ok := d.holders.Local(key); ok && h.Since.UnixMicro() > t.At {
		h.Expires = expires
		d.holders.Put(key, h)
	}
}

// prolongFor is prolong for a stored mapping. An older call extends it too, though it leads to another address.
func (d *Directory) prolongFor(id callbackmap.ID) {
	d.later(func(ctx context.Context) {
		m, err := d.mappings.Get(ctx, id)
		if err != nil {
			return
		}
		t := d.traceOf(m)
		_ = d.CatchUp(ctx, t.phone(), Evidence) // what this node knows is prolonged regardless
		d.prolong(t)
	})
}
