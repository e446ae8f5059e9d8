// Package trace follows one phone's messages for an operator. A call never waits for it.
package trace

import (
	"bytes"
	"context"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ops/hep"
	"github.com/pcscf/pcscf/internal/sip/message"
)

const (
	maxWatches = 4
	// backlog is what a watch may owe, and lookback what it keeps of messages that may yet turn out to be the phone's.
	backlog, lookback = 1024, 1024
	maxCalls          = 1000
)

// Party is the far end of a message.
type Party string

// The parties.
const (
	Phone  Party = "phone"
	Core   Party = "core"
	Policy Party = "policy"
)

// Message is SIP, an exchange with the policy function, or word that some were missed.
type Message struct {
	At    time.Time `json:"at"`
	Party Party     `json:"party,omitempty"`
	Sent  bool      `json:"sent,omitempty"`

	Transport string         `json:"transport,omitempty"`
	Local     netip.AddrPort `json:"local,omitzero"`
	// Remote is the phone, for the policy function too.
	Remote netip.AddrPort `json:"remote,omitzero"`
	SIP    []byte         `json:"sip,omitempty"` // with its keys overwritten
	Text   string         `json:"text,omitempty"`
	Missed uint64         `json:"missed,omitempty"`

	callID string
}

// Tracer is safe for concurrent use. Its zero value is ready.
type Tracer struct {
	mu      sync.Mutex
	watches atomic.Pointer[[]*Watch] // nil if there are none
}

// Active reports whether anyone watches.
func (t *Tracer) Active() bool { return t.watches.Load() != nil }

// Tap offers a message to each watch. It copies the SIP.
func (t *Tracer) Tap(m Message) {
	watches := t.watches.Load()
	if watches == nil {
		return
	}
	m.At, m.SIP = time.Now().UTC(), bytes.Clone(m.SIP)
	for _, w := range *watches {
		select {
		case w.queue <- m:
		default:
			w.missed.Add(1)
		}
	}
}

// Watch is one trace.
type Watch struct {
	tracer *Tracer
	queue  chan Message
	missed atomic.Uint64

	names  func([]byte) bool // nil if the phone is named by its address
	phone  identity.Phone
	calls  map[string]bool
	others []Message
}

// Watch follows the phone at an address, or else the one that a message names. Close must follow.
func (t *Tracer) Watch(address netip.Addr, names func([]byte) bool) (*Watch, error) {
	w := &Watch{tracer: t, queue: make(chan Message, backlog), names: names, calls: map[string]bool{}}
	if address.IsValid() {
		w.phone, w.names = identity.PhoneAt(address), nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	all := []*Watch{w}
	if others := t.watches.Load(); others != nil {
		all = append(all, *others...)
	}
	if len(all) > maxWatches {
		return nil, errors.New("four traces are running already")
	}
	t.watches.Store(&all)
	return w, nil
}

// Close ends the watch.
func (w *Watch) Close() {
	t := w.tracer
	t.mu.Lock()
	defer t.mu.Unlock()
	rest := slices.DeleteFunc(slices.Clone(*t.watches.Load()), func(o *Watch) bool { return o == w })
	if len(rest) == 0 {
		t.watches.Store(nil)
	} else {
		t.watches.Store(&rest)
	}
}

// Follow yields the phone's messages until ctx ends, or yield returns false.
func (w *Watch) Follow(ctx context.Context, yield func(Message) bool) {
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	for going := true; going; {
		var due []Message
		select {
		case m := <-w.queue:
			due = w.sift(m)
		case <-tick.C:
			due = w.losses()
		case <-ctx.Done():
			due, going = w.losses(), false
		}
		for _, m := range due {
			m.SIP = hep.WithoutKeys(m.SIP)
			if wanted := yield(m); !wanted {
				return
			}
		}
	}
}

func (w *Watch) losses() []Message {
	if n := w.missed.Swap(0); n > 0 {
		return []Message{{At: time.Now().UTC(), Missed: n}}
	}
	return nil
}

// sift returns a message if it is the phone's, after any earlier ones that it shows to be so too.
// An anonymous INVITE names nobody until the network has.
func (w *Watch) sift(m Message) (due []Message) {
	if parsed, _ := message.Parse(m.SIP); m.SIP != nil && parsed != nil {
		m.callID = parsed.CallID
	}
	named := w.names != nil && (w.names(m.SIP) || w.names([]byte(m.Text)))
	if !named && !w.owns(&m) {
		w.others = append(w.others[max(0, len(w.others)+1-lookback):], m)
		return nil
	}
	for news := w.learn(&m); news; {
		news = false
		for i := range w.others {
			if o := &w.others[i]; m.At.Sub(o.At) < 10*time.Second && w.owns(o) && w.learn(o) {
				news = true
			}
		}
	}
	w.others = slices.DeleteFunc(w.others, func(o Message) bool {
		own := m.At.Sub(o.At) < 10*time.Second && w.owns(&o)
		if own {
			due = append(due, o)
		}
		return own
	})
	return append(due, m)
}

func (w *Watch) owns(m *Message) bool {
	return w.calls[m.callID] || m.Party != Core && identity.PhoneAt(m.Remote.Addr()) == w.phone
}

// learn takes a message's Call-ID and phone, and reports whether either is new.
func (w *Watch) learn(m *Message) (news bool) {
	if m.callID != "" && !w.calls[m.callID] && len(w.calls) < maxCalls {
		w.calls[m.callID], news = true, true
	}
	if phone := identity.PhoneAt(m.Remote.Addr()); m.Party != Core && w.names != nil && w.phone == (identity.Phone{}) {
		w.phone, news = phone, true
	}
	return news
}

// Note implements policy.Tap.
func (t *Tracer) Note(phone netip.Addr, sent bool, text string) {
	t.Tap(Message{Party: Policy, Sent: sent, Remote: netip.AddrPortFrom(phone, 0), Text: text})
}
