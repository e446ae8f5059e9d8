package directory

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// This file keeps the way back to each emergency caller, under every identity that was asserted for it.

const (
	maxTraces = 3
	// findTime bounds all the reads for one callback.
	findTime = store.RoundTripLimit
)

// Hold is a call's hold on the way back to its caller. It is stored with the call.
type Hold struct {
	Mapping callbackmap.Mapping `json:"-"`
	Account Account             `json:"account,omitzero"`
	// Aliases name the other identities that were asserted.
	Aliases []string `json:"aliases,omitempty"`
	// Hint is a way to try after the mapping's: a later flow that came without a Contact, or the way that a MESSAGE displaced.
	Hint trace `json:"hint,omitzero"`
}

// caller is stored under each name of a caller.
type caller struct {
	Callback   callbackmap.ID      `json:"callback"`
	Subscriber identity.Subscriber `json:"subscriber,omitzero"`
	Account    Account             `json:"account,omitzero"`
	Aliases    []string            `json:"aliases,omitempty"`
	Traces     []trace             `json:"traces,omitempty"` // newest first
	// Until is set once the mapping has been removed, its address being someone else's. It is when that would have expired.
	Until Moment `json:"until,omitempty"`
}

// trace is a flow on which a caller was heard.
type trace struct {
	Flow    transport.Flow `json:"flow"`
	Contact string         `json:"contact"`
	At      Moment         `json:"at"`
	Hint    bool           `json:"hint,omitempty"`
	// Until is when it ends, however long later calls keep the caller's record.
	Until Moment `json:"until,omitempty"`
}

func (t trace) over() bool { return t.Until < time.Now().UnixMicro() }

func (t trace) sameAs(o trace) bool { return t.Flow.Remote == o.Flow.Remote && t.Contact == o.Contact }

func (t trace) phone() identity.Phone { return identity.PhoneAt(t.Flow.Remote.Addr()) }

func (d *Directory) traceOf(m callbackmap.Mapping) trace {
	protocol, _ := transport.ParseProtocol(m.Transport)
	protected := d.network.IPsec != nil && int(m.Listener.Port()) == d.settings.Load().Config.IPsec.ServerPort
	return trace{Flow: transport.Flow{Protocol: protocol, Remote: m.Address, Local: m.Listener, Protected: protected}, Contact: m.Contact, At: m.Since.UnixMicro()}
}

// The names are keys in Redis, so text from a phone or a registrar is hashed.

func nameOfSIM(s identity.Subscriber) string {
	switch {
	case s.IMSI != "":
		return "imsi:" + string(s.IMSI)
	case s.NAI != "":
		return hashedName("nai:", string(s.NAI))
	}
	return ""
}

func nameOfAccount(a Account) string {
	if a.AOR == "" {
		return ""
	}
	return hashedName("account:", a.AOR+" "+a.Instance)
}

// nameOfURI reports whether the URI is derived from an IMSI, too. Its digits are then no number.
func nameOfURI(uri message.URI) (name string, derived bool) {
	if imsi, err := identity.ParseIMSI(uri.Subscriber()); err == nil && imsi.HomeByDomain(uri.Host) != "" {
		return nameOfSIM(identity.Subscriber{IMSI: imsi}), true
	}
	// A local number is unique only within its context (RFC 3966 5.1.5).
	var scope string
	if _, params, _ := strings.Cut(uri.User, ";"); !strings.HasPrefix(uri.Subscriber(), "+") {
		scope = strings.ToLower(message.Params(params).Get("phone-context"))
	}
	if extension := extensionOf(uri); extension != "" {
		number := cmp.Or(string(registry.DialledIn(uri).Global()), uri.Number()+scope)
		return hashedName("uri:", number+";ext="+extension), false
	}
	if uri.IsSIP() {
		return hashedName("uri:", uri.Subscriber()+";"+scope+"@"+strings.ToLower(uri.Host)), false
	}
	return hashedName("uri:", uri.Number()+";"+scope), false
}

var withoutSeparators = strings.NewReplacer("-", "", ".", "", "(", "", ")", "")

func extensionOf(uri message.URI) string {
	_, params, _ := strings.Cut(uri.User, ";")
	return withoutSeparators.Replace(cmp.Or(message.Params(params).Get("ext"), uri.Params.Get("ext")))
}

func hashedName(kind, text string) string {
	sum := sha256.Sum256([]byte(text))
	return kind + hex.EncodeToString(sum[:16])
}

// CallbackID returns the identity by which a caller can be called back. If the
// network does not know the caller, stranger tells it from others.
func (d *Directory) CallbackID(s identity.Subscriber, stranger string) callbackmap.ID {
	switch {
	case s.MSISDN != "":
		return callbackmap.ID("+" + s.MSISDN)
	case s.IMSI != "":
		return d.mappings.Temporary(d.keys.Current(), "imsi "+string(s.IMSI))
	case s.NAI != "":
		return d.mappings.Temporary(d.keys.Current(), "nai "+string(s.NAI))
	case s.IMEI != "":
		return d.mappings.Temporary(d.keys.Current(), "imei "+string(s.IMEI))
	}
	return d.mappings.Temporary(d.keys.Current(), "stranger "+stranger)
}

// Move makes a flow the newest way back, as of a moment. Keep stores it.
func (h *Hold) Move(flow transport.Flow, contact string, at Moment) {
	m := &h.Mapping
	m.Since, m.Contact, h.Hint = time.UnixMicro(at), contact, trace{}
	m.Address, m.Listener, m.Transport = flow.Remote, flow.Local, flow.Protocol.String()
}

// Suggest adds a flow to try after the mapping's. Keep stores it.
func (h *Hold) Suggest(flow transport.Flow, contact string, at Moment) {
	h.Hint = trace{Flow: flow, Contact: contact, At: at, Hint: true}
}

// Alias lets a callback to another asserted URI find the caller.
func (h *Hold) Alias(text string) {
	uri, ok := message.ParseURI(text)
	if id, _ := callbackmap.ParseID(uri.Number()); ok && (id != h.Mapping.ID || mayBeAName(uri)) {
		name, _ := nameOfURI(uri)
		h.addAlias(name)
	}
}

func (h *Hold) addAlias(name string) {
	const most = 8
	if len(h.Aliases) < most && !slices.Contains(h.Aliases, name) {
		h.Aliases = append(slices.Clip(h.Aliases), name)
	}
}

// Spare is for a request whose flow may be gone in a moment. If an earlier call left a mapping at that
// address, its Contact still serves: after the request's own, or before its flow if it gave none.
func (d *Directory) Spare(ctx context.Context, h Hold, hasContact bool) Hold {
	earlier, err := d.mappings.Get(ctx, h.Mapping.ID)
	own := d.traceOf(h.Mapping)
	old := d.traceOf(earlier)
	tie := Tie{Flow: old.Flow, At: old.At, Subscriber: earlier.Subscriber}
	if err != nil || old.phone() != own.phone() || old.Contact == own.Contact || d.Holder(tie, h.Mapping.Subscriber).Gone() {
		return h
	}
	if hasContact {
		h.Hint = d.sparedBefore(ctx, h.Mapping.ID, old)
	} else {
		h.Mapping, h.Hint = earlier, own
	}
	h.Hint.Hint = true
	return h
}

// sparedBefore returns the way that a mapping has itself spared, if it is a MESSAGE's; else the mapping's own.
func (d *Directory) sparedBefore(ctx context.Context, id callbackmap.ID, own trace) trace {
	r, _ := d.callers.Get(ctx, string(id)) // without it, the mapping's will do
	for _, t := range r.Value.Traces {
		if t.Hint && t.At < own.At && t.phone() == own.phone() && r.Since.UnixMicro() == own.At {
			return t
		}
	}
	return own
}

// Keep stores the way back, for at least this long. No other call's time is cut short.
func (d *Directory) Keep(h *Hold, lifetime time.Duration) {
	m := &h.Mapping
	m.Expires = time.Now().Add(lifetime)
	d.mappings.Put(*m)
	if time.Since(m.Since) >= reaffirm { // evidence against a younger one lasts long enough
		d.prolong(d.traceOf(*m))
		d.prolongFor(m.ID)
	}
	if !h.tethered() {
		d.keepUnder(nameOfSIM(m.Subscriber), h)
	}
	if h.Account.AOR != "" || h.Hint.Hint {
		d.keepUnder(string(m.ID), h)
		d.keepUnder(nameOfAccount(h.Account), h) // so that this node follows its registrations
	}
	for _, name := range h.Aliases {
		d.keepUnder(name, h)
	}
}

// tethered reports whether the caller is an account that may only borrow the SIM's connection, as behind a router.
func (h *Hold) tethered() bool {
	m := &h.Mapping
	return h.Account.AOR != "" && m.Subscriber.MSISDN != "" && m.ID != callbackmap.ID("+"+m.Subscriber.MSISDN)
}

// Secure keeps another node's call, whose write comes late, from cutting short the time that Keep has just asked for.
func (d *Directory) Secure(h *Hold) {
	m := h.Mapping
	m.Since = m.Since.Add(-time.Microsecond) // an older record only extends a newer one
	d.mappings.Put(m)
}

func (d *Directory) keepUnder(name string, h *Hold) {
	if name == "" {
		return
	}
	m, own := &h.Mapping, d.traceOf(h.Mapping)
	since := max(own.At, h.Hint.At)
	old, known := d.callers.Local(name)
	was := &old.Value
	unchanged := known && !h.Hint.Hint && was.Until == 0 && was.Callback == m.ID && was.Subscriber == m.Subscriber && was.Account == h.Account &&
		len(was.Traces) > 0 && was.Traces[0].Flow == own.Flow && was.Traces[0].Contact == own.Contact
	if unchanged && since-old.Since.UnixMicro() < reaffirm.Microseconds() && !old.Expires.Before(m.Expires) {
		return
	}
	expires, hint := m.Expires.Add(reaffirm), h.Hint
	own.Until, hint.Until = expires.UnixMicro(), expires.UnixMicro()
	if len(was.Traces) > 0 && was.Traces[0].sameAs(own) { // another call may have asked for longer
		own.Until = max(own.Until, was.Traces[0].Until)
	}
	c := caller{Callback: m.ID, Subscriber: m.Subscriber, Account: h.Account, Aliases: h.Aliases, Traces: []trace{own}}
	if hint.Hint {
		c.Traces = append(c.Traces, hint)
	}
	sameCaller := known && !was.Subscriber.Differs(m.Subscriber) && !was.Account.differs(h.Account)
	for _, t := range was.Traces {
		if sameCaller && !t.over() && len(c.Traces) < maxTraces && !slices.ContainsFunc(c.Traces, t.sameAs) {
			c.Traces = append(c.Traces, t)
		}
	}
	d.callers.Put(name, store.Record[caller]{Value: c, Since: time.UnixMicro(since), Expires: expires})
}

// Mapping returns a stored mapping.
func (d *Directory) Mapping(ctx context.Context, id callbackmap.ID) (callbackmap.Mapping, error) {
	return d.mappings.Get(ctx, id)
}

// Callee is a caller who is called back.
type Callee struct {
	Party Party
	Hold  Hold
	// Departed: its mapping was removed earlier, so only a later way can reach it.
	Departed bool
	// Shared: another subscriber with the same number has called since, and the mapping is that one's.
	Shared bool

	traces     []trace
	departedAt Moment
}

// Find returns the caller for whom a URI was asserted, once this node has caught up with where it may
// be. The error is callbackmap.ErrNotFound only if the node knows that there is none.
func (d *Directory) Find(ctx context.Context, uri message.URI) (Callee, error) {
	// A callback had better wait than fail, or go by what this node alone remembers.
	ctx, cancel := context.WithTimeout(store.Patient(ctx), max(findTime, 4*d.settings.Load().Config.Redis.Timeout))
	defer cancel()
	c, err := d.find(ctx, uri)
	if errors.Is(err, store.ErrNotFound) && d.monitor != nil {
		err = cmp.Or(d.monitor.Complete(ctx), err)
	}
	if err != nil {
		return c, err
	}
	name := nameOfSIM(c.Party.Subscriber)
	if name != "" {
		_ = d.callers.Adopt(ctx, name) // the mapping alone will do
	}
	if r, ok := d.callers.Local(name); ok {
		c.add(r.Value)
	}
	var phones []identity.Phone
	for _, t := range c.traces {
		phones = append(phones, t.phone())
	}
	_ = d.Follow(ctx, c.Party, phones...) // likewise
	return c, nil
}

func (d *Directory) find(ctx context.Context, uri message.URI) (Callee, error) {
	name, derived := nameOfURI(uri)
	var ids []callbackmap.ID
	if !derived {
		ids = d.readingsOf(uri)
	}
	if len(ids) > 0 && mayBeAName(uri) {
		if alias, err := d.callers.Get(ctx, name); err == nil {
			return d.findByAlias(ctx, name, alias.Value)
		}
	}
	var doubt error
	for _, id := range ids {
		c, err := d.findByID(ctx, id)
		if err == nil {
			return c, nil
		}
		if !errors.Is(err, store.ErrNotFound) {
			doubt = err
		}
	}
	alias, err := d.callers.Get(ctx, name)
	if err != nil {
		return Callee{}, cmp.Or(doubt, err)
	}
	return d.findByAlias(ctx, name, alias.Value)
}

// mayBeAName is true of sip:447700900001@example.org. One caller's NAI may have the digits of another's number.
// It is true too of tel:+441632960000;ext=139, whose number several callers share.
func mayBeAName(uri message.URI) bool {
	return uri.IsSIP() && identity.Digits(uri.Number(), 1, 17) || extensionOf(uri) != ""
}

func (d *Directory) findByAlias(ctx context.Context, name string, alias caller) (Callee, error) {
	c, err := d.findByID(ctx, alias.Callback)
	if other := c.Party; err == nil && (other.Subscriber.Differs(alias.Subscriber) || other.Account.differs(alias.Account)) {
		c.Party.Subscriber, c.Party.Account, c.traces, c.Departed = alias.Subscriber, Account{}, nil, false
		c.Shared = true
	}
	c.add(alias)
	c.Hold.addAlias(name)
	return c, err
}

// readingsOf returns the identities that a URI may stand for, the likeliest first.
func (d *Directory) readingsOf(uri message.URI) (ids []callbackmap.ID) {
	if id, ok := callbackmap.ParseID(uri.Number()); ok && strings.Trim(string(id), "+0") != "" && (id.IsTemporary() || strings.HasPrefix(uri.Number(), "+")) {
		ids = append(ids, id)
	}
	for _, number := range registry.DialledIn(uri).Readings(d.settings.Load().Config.Node.CountryCode) {
		if id := callbackmap.ID("+" + number); !slices.Contains(ids, id) {
			ids = append(ids, id)
		}
	}
	return ids
}

func (d *Directory) findByID(ctx context.Context, id callbackmap.ID) (c Callee, err error) {
	var m callbackmap.Mapping
	var r store.Record[caller]
	var callerErr error
	_ = together(
		func() error { m, err = d.mappings.Get(ctx, id); return nil },
		func() error { r, callerErr = d.callers.Get(ctx, string(id)); return nil },
	)
	switch {
	case err == nil:
		c.traces = []trace{d.traceOf(m)}
	case callerErr == nil && r.Value.Until > time.Now().UnixMicro():
		m = callbackmap.Mapping{ID: id, Subscriber: r.Value.Subscriber}
		c.Departed, c.departedAt = true, r.Since.UnixMicro()
	default:
		return c, err
	}
	c.Hold.Mapping = m
	c.Party.Subscriber = m.Subscriber.Genuine()
	c.Party.Number, _ = identity.ParseMSISDN(string(id))
	if callerErr == nil {
		c.add(r.Value)
	}
	return c, nil
}

// add takes what is stored under another name of the callee.
func (c *Callee) add(stored caller) {
	if stored.Subscriber.Differs(c.Party.Subscriber) || stored.Account.differs(c.Party.Account) {
		return
	}
	if stored.Callback == c.Hold.Mapping.ID {
		c.Party.Account = cmp.Or(c.Party.Account, stored.Account)
		c.Hold.Account = c.Party.Account
		for _, name := range stored.Aliases {
			c.Hold.addAlias(name)
		}
	} else if stored.Account != c.Party.Account {
		return // another account behind the same SIM
	}
	for i, t := range stored.Traces {
		known := slices.ContainsFunc(c.traces, func(o trace) bool { return o.sameAs(t) && o.At >= t.At })
		if t.At > c.departedAt && (i == 0 || !t.over()) && !known {
			c.traces = append(c.traces, t)
		}
	}
}

// Depart removes the mapping of a callee whose address has gone to someone else. Until
// it would have expired, a callback still finds the subscriber if it registers anywhere.
func (d *Directory) Depart(c Callee) {
	m := c.Hold.Mapping
	if c.Departed || c.Shared || m.ID == "" {
		return
	}
	d.mappings.Delete(m)
	departed := caller{Callback: m.ID, Subscriber: m.Subscriber, Account: c.Party.Account, Until: m.Expires.UnixMicro()}
	d.callers.Put(string(m.ID), store.Record[caller]{Value: departed, Since: time.UnixMicro(d.Now()), Expires: m.Expires})
}
