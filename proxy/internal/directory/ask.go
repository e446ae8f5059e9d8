package directory

import (
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/policy"
)

// Ask opens a policy session. Every session is opened here, so that no answer is lost to the directory.
func (d *Directory) Ask(r policy.Request) policy.Session { return d.policy.Open(d.witnessed(r)) }

// Resume takes over a session that another node opened.
func (d *Directory) Resume(h policy.Handle, r policy.Request) policy.Session {
	return d.policy.Resume(h, d.witnessed(r))
}

// End ends a session that another node opened.
func (d *Directory) End(h policy.Handle) {
	if d.policy != nil {
		d.policy.End(h)
	}
}

func (d *Directory) witnessed(r policy.Request) policy.Request {
	r.Listener = &witness{directory: d, phone: identity.PhoneAt(r.Address), asked: d.Now(), listener: r.Listener}
	return d.prioritised(r)
}

func (d *Directory) prioritised(r policy.Request) policy.Request {
	if r.Service != "" {
		r.Priority = d.settings.Load().Config.Rx.Priority
	}
	return r
}

// witness takes the evidence out of a session's news, before its listener gets it.
type witness struct {
	directory      *Directory
	phone          identity.Phone
	asked, aborted Moment
	listener       policy.Listener
}

func (w *witness) Answered(a policy.Answer) {
	// Only this answer may be skipped. After any later one, a record that names nobody goes by its moment.
	if d := w.directory; !d.repeats(w.phone, a.Subscriber, w.asked) {
		d.learn(w.phone, a.Subscriber, w.asked)
	}
	w.listener.Answered(a)
}

func (w *witness) Heard(e policy.Event) {
	d := w.directory
	switch e.Kind {
	case policy.AnsweredLate:
		d.learn(w.phone, e.Subscriber, w.asked)
	case policy.Identified:
		d.learn(w.phone, e.Subscriber, d.Now()-max(e.Age-time.Millisecond, 0).Microseconds()) // after what caused the question
	case policy.Aborted:
		w.aborted = d.Now()
	case policy.Released: // by now the address may have its next holder
		d.release(w.phone, e.Subscriber, w.asked, cmp.Or(w.aborted, d.Now()))
	}
	w.listener.Heard(e)
}

// observers wait for news of an address.
type observers struct {
	mu      sync.Mutex
	byPhone map[identity.Phone][]*func()
}

// Observe calls f, on any goroutine, whenever any node learns something of an address, until stop is called.
func (d *Directory) Observe(phone identity.Phone, f func()) (stop func()) {
	o := &d.observers
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.byPhone == nil {
		o.byPhone = map[identity.Phone][]*func(){}
	}
	o.byPhone[phone] = append(slices.Clip(o.byPhone[phone]), &f)
	return func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		o.byPhone[phone] = slices.DeleteFunc(slices.Clone(o.byPhone[phone]), func(other *func()) bool { return other == &f })
		if len(o.byPhone[phone]) == 0 {
			delete(o.byPhone, phone)
		}
	}
}

func (o *observers) of(phone identity.Phone) []*func() {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.byPhone[phone]
}

func (o *observers) tell(phone identity.Phone) {
	for _, f := range o.of(phone) {
		(*f)()
	}
}
