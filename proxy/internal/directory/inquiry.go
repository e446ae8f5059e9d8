package directory

import (
	"context"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/policy"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// Inquiry is the policy session of a registration. It implements policy.Listener.
type Inquiry struct {
	directory *Directory
	phone     identity.Phone
	opened    Moment
	// ties is set if a REGISTER caused it. Only then does its answer say whose that registration is.
	ties     bool
	onAnswer func(policy.Answer)
	session  policy.Session
	vacated  atomic.Bool

	// watches.mu guards the rest.
	watch    *watch            // nil until it is attached
	suspect  *registry.Binding // see verify
	holder   identity.Subscriber
	accepted Moment
	standing bool
	refused  bool
	lost     loss // how it failed, until the watch has heard
}

// loss is why an inquiry does not stand.
type loss uint8

const (
	notLost loss = iota
	interrupted
	unanswered
	refused
)

// Inquire asks who sends an emergency REGISTER. then is called once, on any goroutine. The inquiry must go to
// Bind or RegisterRoamer, or be closed. Without a policy function it is nil, and then is not called.
func (d *Directory) Inquire(from transport.Flow, then func(policy.Answer)) *Inquiry {
	if d.policy == nil {
		return nil
	}
	return d.inquire(&Inquiry{ties: true, onAnswer: then}, from.Remote.Addr(), emergency.SOS)
}

// whoIs asks who sends a request, and keeps no session. Without a policy function or an answer, that is nobody.
func (d *Directory) whoIs(ctx context.Context, from transport.Flow, sos bool) identity.Subscriber {
	if d.policy == nil {
		return identity.Subscriber{}
	}
	answered := make(chan policy.Answer, 1)
	i := d.inquire(&Inquiry{onAnswer: func(a policy.Answer) { answered <- a }}, from.Remote.Addr(), ServiceOf(&registry.Binding{Emergency: sos}))
	defer i.Close()
	select {
	case a := <-answered:
		return a.Subscriber
	case <-ctx.Done():
		return identity.Subscriber{}
	}
}

// InquireEarly asks who sends a normal REGISTER that is slow to be answered, before its address can change hands.
// The inquiry must go to Bind, or be closed. It is nil if a session is watching that registration already.
func (d *Directory) InquireEarly(b *registry.Binding) *Inquiry {
	d.watches.mu.Lock()
	w := d.watches.find(b.Locator())
	watched := w != nil && w.standing()
	d.watches.mu.Unlock()
	if watched {
		return nil
	}
	return d.inquire(&Inquiry{ties: true}, b.Flow.Remote.Addr(), ServiceOf(b))
}

// inquire opens the session of an inquiry.
func (d *Directory) inquire(i *Inquiry, address netip.Addr, service emergency.Service) *Inquiry {
	i.directory, i.phone, i.opened = d, identity.PhoneAt(address), d.Now()
	i.session = d.policy.Open(d.prioritised(policy.Request{Address: address, Service: string(service), Deferrable: true, Listener: i}))
	d.watches.mu.Lock()
	defer d.watches.mu.Unlock()
	d.watches.loose[i] = struct{}{}
	return i
}

// vouches reports whether the inquiry is surely about the connection that a REGISTER came by, or has heard of its own release.
func (i *Inquiry) vouches(b *registry.Binding) bool {
	return i != nil && (b.Emergency || i.vacated.Load())
}

// verify is for a registration whose address was released while the registrar decided. The news may have been
// of an earlier connection, so the policy function has the last word: in its answer to i, or to a new inquiry if that is nil.
func (d *Directory) verify(b *registry.Binding, i *Inquiry) *Inquiry {
	if i == nil {
		return d.inquire(&Inquiry{ties: true, suspect: b}, b.Flow.Remote.Addr(), ServiceOf(b))
	}
	d.watches.mu.Lock()
	i.suspect = b
	standing, refused, holder, accepted := i.standing, i.refused, i.holder, i.accepted
	d.watches.mu.Unlock()
	switch {
	case standing:
		i.judge(b, holder, accepted)
	case refused:
		i.unbind(b)
	}
	return i
}

func (i *Inquiry) judge(suspect *registry.Binding, holder identity.Subscriber, answered Moment) {
	// An answer that names nobody may be about the next holder, unless it came at once.
	mayBeNext := answered-i.directory.vacated(i.phone.String()) > QuickestReuse.Microseconds()
	if t := TieOf(suspect); t.compare(holder) != This && (holder.Known() || mayBeNext) {
		i.unbind(suspect)
	} else {
		i.directory.Edit(suspect.Locator(), func(b *registry.Binding) { b.Doubted = false })
	}
}

func (i *Inquiry) unbind(b *registry.Binding) {
	i.directory.Unbind(i.phone, 0, func(o *registry.Binding) bool { return b.Is(o) && o.Seen == b.Seen })
}

// date returns the moment of a registration that is accepted now. If the address has been released meanwhile, it
// dates from before that. An inquiry that stands would have heard of it, so other news is then of an earlier connection.
func (i *Inquiry) date(now Moment) Moment {
	if i != nil && (i.vacated.Load() || !i.stands() && i.directory.ReleasedSince(i.phone, i.opened)) {
		return i.opened
	}
	return now
}

func (i *Inquiry) stands() bool {
	ws := &i.directory.watches
	ws.mu.Lock()
	defer ws.mu.Unlock()
	return i.standing
}

// Close ends the session. It does nothing to a nil inquiry.
func (i *Inquiry) Close() {
	if i == nil {
		return
	}
	ws := &i.directory.watches
	ws.mu.Lock()
	delete(ws.loose, i)
	ws.mu.Unlock()
	i.session.Close()
}

func (d *Directory) openFor(w *watch, ties bool) {
	d.watches.mu.Lock()
	address, service := w.address, w.service
	d.watches.mu.Unlock()
	d.attach(w, d.inquire(&Inquiry{ties: ties}, address, service))
}

// attach puts an inquiry in place of the watch's last. Its answer may have come already.
func (d *Directory) attach(w *watch, i *Inquiry) {
	ws := &d.watches
	ws.mu.Lock()
	if w.ended {
		ws.mu.Unlock()
		i.Close()
		return
	}
	delete(ws.loose, i)
	old, holder := w.inquiry, i.holder
	w.inquiry, w.retry, i.watch = i, time.Time{}, w
	i.report()
	ws.mu.Unlock()
	old.Close()
	i.tie(w, holder)
}

// report tells the watch how the inquiry stands. watches.mu is held.
func (i *Inquiry) report() {
	w, lost := i.watch, i.lost
	if w == nil || w.inquiry != i || w.ended {
		return
	}
	i.lost = notLost
	switch {
	case i.standing:
		w.stood, w.backoff, w.retry = true, 0, time.Time{}
	case lost == notLost:
	case lost == interrupted:
		i.directory.watches.queue(w)
	case lost == refused && (!w.stood || w.backoff >= slowestRetry): // the address is not in its charge
	default:
		w.backoff = min(max(2*w.backoff, firstRetry), slowestRetry)
		w.retry = time.Now().Add(w.backoff)
		w.schedule()
	}
}

func (i *Inquiry) tie(w *watch, holder identity.Subscriber) {
	if w != nil && i.ties {
		i.directory.tie(w.locator, holder)
	}
}

// Answered implements policy.Listener.
func (i *Inquiry) Answered(a policy.Answer) {
	switch a.Outcome {
	case policy.Accepted:
		i.accept(a.Subscriber)
	case policy.Refused:
		i.refuse()
	default:
		i.lose(unanswered)
	}
	if then := i.onAnswer; then != nil {
		i.onAnswer = nil // it holds the request
		then(a)
	}
}

func (i *Inquiry) accept(holder identity.Subscriber) {
	ws, now := &i.directory.watches, i.directory.Now()
	ws.mu.Lock()
	i.standing, i.holder, i.accepted = true, holder, now
	i.report()
	w, suspect := i.current(), i.suspect
	ws.mu.Unlock()
	if suspect != nil {
		i.judge(suspect, holder, now)
	}
	i.tie(w, holder) // first, so that its own answer cannot be held against the registration
	i.directory.learn(i.phone, holder, i.opened)
}

// current returns the watch that the inquiry serves, or nil. watches.mu is held.
func (i *Inquiry) current() *watch {
	if w := i.watch; w != nil && w.inquiry == i {
		return w
	}
	return nil
}

func (i *Inquiry) refuse() {
	ws := &i.directory.watches
	ws.mu.Lock()
	i.refused = true
	suspect := i.suspect
	ws.mu.Unlock()
	i.lose(refused)
	if suspect != nil {
		i.unbind(suspect)
	}
}

func (i *Inquiry) lose(how loss) {
	ws := &i.directory.watches
	ws.mu.Lock()
	defer ws.mu.Unlock()
	i.standing, i.lost = false, how
	i.report()
}

// Heard implements policy.Listener.
func (i *Inquiry) Heard(e policy.Event) {
	switch e.Kind {
	case policy.AnsweredLate:
		i.accept(e.Subscriber)
	case policy.RefusedLate:
		i.refuse()
	case policy.Interrupted:
		i.lose(interrupted)
	case policy.Aborted:
		i.lose(unanswered)
	case policy.Released:
		i.released(e.Subscriber)
	}
}

// released ends the inquiry's own registration, even if the news is too late to say anything of the address.
func (i *Inquiry) released(holder identity.Subscriber) {
	d := i.directory
	i.vacated.Store(true)
	d.watches.mu.Lock()
	w := i.current()
	d.watches.mu.Unlock()
	d.release(i.phone, holder, i.opened, d.Now())
	if w == nil {
		return
	}
	d.endWatch(w.locator)
	now := d.Now()
	end := func(ctx context.Context) {
		_ = d.CatchUp(ctx, i.phone, Bindings|Roamer) // it has ended, whatever Redis says
		if r, t, ok := d.roamerAt(i.phone); ok && t.At < now && w.locator == (registry.Locator{Phone: i.phone}) && r.Value.Watcher == d.self() {
			d.deleteRoamer(i.phone, r)
		}
		d.Unbind(i.phone, 0, func(b *registry.Binding) bool {
			return b.Locator() == w.locator && b.Seen < now && b.Watcher == d.self()
		})
	}
	if d.Shared() {
		d.later(end)
	} else {
		end(context.Background())
	}
}
