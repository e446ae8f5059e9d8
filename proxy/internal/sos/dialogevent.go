package sos

import (
	"bytes"
	"cmp"
	"context"
	"encoding/xml"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/base/timer"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/edge"
	"github.com/pcscf/pcscf/proxy/internal/relay"
	"github.com/pcscf/pcscf/proxy/internal/replica"
	"github.com/pcscf/pcscf/proxy/internal/settings"
)

// An LRF frees a call's key when it hears of the call's end, by the dialog event (RFC 4235, TS 23.167 7.6.1).
// Each node hears of every call that the LRF was asked about, so a subscription may be at any of them.

// DialogState is that of RFC 4235 3.7.1.
type DialogState string

// The states.
const (
	Trying     DialogState = "trying"
	Confirmed  DialogState = "confirmed"
	Terminated DialogState = "terminated"
)

const (
	// A subscription is for one call, or for all.
	maxSubscriptions, maxForOneCall = 100_000, 8
	longestSubscription             = 2 * time.Hour
	maxListedDialogs                = 200 // fit a message
)

type dialogChange struct {
	CallID string      `json:"call_id"`
	Tag    string      `json:"tag"` // the caller's
	State  DialogState `json:"state"`
}

// Dialogs is the state of those calls, and the subscriptions at this node. It is safe for concurrent use.
type Dialogs struct {
	settings *settings.Live
	topic    *replica.Topic[dialogChange, struct{}]
	// on runs a function on the shard of a Call-ID.
	on    func(callID string, f func(*Procedures))
	calls *store.Table[dialogChange] // by Call-ID, in memory alone

	mu       sync.Mutex
	byDialog map[transitID]*subscription
	byCall   map[string][]*subscription // "" has those for all calls
	live     map[string]dialogChange    // at most maxListedDialogs of them
}

// NewDialogs returns them.
func NewDialogs(live *settings.Live, replicas *replica.Link, on func(string, func(*Procedures))) *Dialogs {
	d := &Dialogs{
		settings: live, on: on, calls: store.New[dialogChange](store.Options{Capacity: maxSubscriptions}),
		byDialog: map[transitID]*subscription{}, byCall: map[string][]*subscription{}, live: map[string]dialogChange{},
	}
	d.topic = replica.NewTopic(replicas, "dialog-state", func(c dialogChange, reply func(struct{}, bool)) {
		d.hear(c)
		reply(struct{}{}, false)
	})
	return d
}

// Close frees the table.
func (d *Dialogs) Close(ctx context.Context) error { return d.calls.Close(ctx) }

// Changed tells every node of a call's state, if the LRF was asked about it or now is.
func (d *Dialogs) Changed(callID, tag string, state DialogState) {
	if d.settings.Load().LRF == nil {
		return
	}
	// A node that has started since cannot know, so it tells of an end regardless.
	if last, known := d.calls.Local(callID); state == Trying || known && last.Value.State != state || !known && state == Terminated {
		c := dialogChange{strings.Clone(callID), strings.Clone(cmp.Or(tag, last.Value.Tag)), state}
		d.hear(c)
		d.topic.Tell(c)
	}
}

func (d *Dialogs) hear(c dialogChange) {
	now, lifetime := time.Now(), d.settings.Load().Config.Limits.CallDuration
	if c.State == Terminated {
		lifetime = transaction.Timeout // for a SUBSCRIBE that is on its way
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.calls.Forget(c.CallID)
	d.calls.Put(c.CallID, store.Record[dialogChange]{Value: c, Since: now, Expires: now.Add(lifetime)})
	delete(d.live, c.CallID)
	if c.State != Terminated && len(d.live) < maxListedDialogs {
		d.live[c.CallID] = c
	}
	for _, s := range slices.Concat(d.byCall[""], d.byCall[c.CallID]) {
		d.on(s.id.CallID, func(p *Procedures) { s.notify(p, []dialogChange{c}, s.watches != "") })
	}
}

// current returns the state of one call, or with "" of those that are up.
func (d *Dialogs) current(callID string) (all []dialogChange) {
	if r, known := d.calls.Local(callID); known {
		return []dialogChange{r.Value}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	for id, c := range d.live {
		if _, known := d.calls.Local(id); !known {
			delete(d.live, id)
		} else if callID == "" {
			all = append(all, c)
		}
	}
	return all
}

// add returns the subscription that has s's dialog, which may be s, or nil if there is no room.
func (d *Dialogs) add(s *subscription) *subscription {
	d.mu.Lock()
	defer d.mu.Unlock()
	if old := d.byDialog[s.id]; old != nil || len(d.byDialog) >= maxSubscriptions || len(d.byCall[s.watches]) >= maxForOneCall {
		return old
	}
	d.byDialog[s.id], d.byCall[s.watches] = s, append(d.byCall[s.watches], s)
	return s
}

func (d *Dialogs) remove(s *subscription) {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.byDialog, s.id)
	d.byCall[s.watches] = slices.DeleteFunc(slices.Clone(d.byCall[s.watches]), func(o *subscription) bool { return o == s })
	if len(d.byCall[s.watches]) == 0 {
		delete(d.byCall, s.watches)
	}
}

// subscription belongs to the shard of its own Call-ID. It implements transaction.User and timer.Handler.
type subscription struct {
	procedures *Procedures
	id         transitID
	watches    string // a Call-ID, or "" for all

	hop                          relay.Hop
	event, target, local, remote string
	entity                       string
	routes                       []string
	cseq, version                uint32
	expires                      time.Time
	timer                        timer.Timer
	ended                        bool
}

// IsForDialogs reports whether a request is a subscription to the node's own dialog event, or its refresh.
func (p *Procedures) IsForDialogs(req *message.Message) bool {
	event, _, _ := strings.Cut(req.Get(message.Event), ";")
	if req.Method != message.SUBSCRIBE || strings.TrimSpace(event) != "dialog" || p.Settings.Load().LRF == nil {
		return false
	}
	// One for a phone has a token or a Path in its Route.
	return !slices.ContainsFunc(slices.Collect(req.Values(message.Route)), func(route string) bool { return message.URIOf(route).User != "" })
}

// Subscribe takes such a request. A refresh of a subscription that this node lacks makes it anew.
func (p *Procedures) Subscribe(req *message.Message, from transport.Flow) {
	current := p.Settings.Load()
	isLRF := slices.ContainsFunc(p.Forwarder.HopsTo(current.LRF), func(h relay.Hop) bool { return h.Flow.Remote.Addr() == from.Remote.Addr() })
	target := message.ParseAddress(req.First(message.Contact)).URI
	if !isLRF && !current.Trusts(from) {
		p.Gate.Refuse(req, from, message.Forbidden, edge.Untrusted, "source is not the LRF")
		return
	}
	if !registry.Storable(target) {
		p.Gate.Refuse(req, from, message.BadRequest, edge.Malformed, "no usable Contact")
		return
	}
	r := p.Gate.Admit(req, from, overload.Ordinary)
	if r == nil {
		return
	}
	res, event := r.Reply(message.OK), strings.Clone(req.Get(message.Event))
	_, params, _ := strings.Cut(event, ";")
	s := p.Dialogs.add(&subscription{
		procedures: p, id: transitID{strings.Clone(req.CallID), strings.Clone(req.FromTag)}, watches: strings.Trim(message.Params(params).Get("call-id"), `"`),
		event: event, local: strings.Clone(res.Get(message.To)), remote: strings.Clone(req.Get(message.From)), entity: strings.Clone(req.URI),
		routes: strings.FieldsFunc(strings.Join(slices.Collect(req.Values(message.RecordRoute)), "\n"), func(r rune) bool { return r == '\n' }),
		cseq:   uint32(time.Now().Unix() % (1 << 20) << 10), // above those of an earlier node
	})
	if s == nil {
		r.Refuse(message.ServerInternalError, "too many subscriptions")
		return
	}
	lifetime := time.Hour
	if seconds, err := strconv.ParseUint(req.Get(message.Expires), 10, 32); err == nil {
		lifetime = min(time.Duration(seconds)*time.Second, longestSubscription)
	}
	s.target, s.hop, s.expires = strings.Clone(target), relay.Hop{Flow: transaction.ReplyFlow(req, from)}, time.Now().Add(lifetime)
	res.Add(message.Expires, strconv.Itoa(int(lifetime/time.Second)))
	res.Add(message.Contact, s.contact())
	res.Set(message.RecordRoute, slices.Collect(req.Values(message.RecordRoute))...)
	r.Answer(res)
	p.Shard.Timers.Set(&s.timer, lifetime, s)
	s.notify(p, p.Dialogs.current(s.watches), true)
}

func (s *subscription) contact() string {
	return strings.Replace(s.procedures.Network.Entry(s.hop.Flow, "dialogs"), ";lr", "", 1)
}

func (s *subscription) notify(p *Procedures, changes []dialogChange, full bool) {
	if s.ended {
		return
	}
	left := time.Until(s.expires)
	state := fmt.Sprint("active;expires=", int(left/time.Second))
	switch {
	case s.watches != "" && len(changes) == 1 && changes[0].State == Terminated:
		state = "terminated;reason=noresource"
		s.end()
	case left <= 0:
		state = "terminated;reason=timeout"
		s.end()
	}
	s.cseq++
	req := message.NewRequest(message.NOTIFY, s.target, s.local, s.remote, s.id.CallID, s.cseq)
	req.Set(message.Route, s.routes...)
	req.Add(message.Contact, s.contact())
	req.Add(message.Event, s.event)
	req.Add(message.SubscriptionState, state)
	req.SetBody("application/dialog-info+xml", s.document(changes, full))
	p.Forwarder.Send(req, s.hop, s, nil)
}

func (s *subscription) document(changes []dialogChange, full bool) []byte {
	escaped := func(text string) string {
		var b bytes.Buffer
		_ = xml.EscapeText(&b, []byte(text)) // a Buffer does not fail
		return b.String()
	}
	body := fmt.Appendf([]byte(xml.Header), `<dialog-info xmlns="urn:ietf:params:xml:ns:dialog-info" version="%d" state="%s" entity="%s">`,
		s.version, map[bool]string{false: "partial", true: "full"}[full], escaped(s.entity))
	s.version++
	for _, c := range changes {
		if len(body) < message.MaxSize/2 {
			body = fmt.Appendf(body, `<dialog id="%s" call-id="%[1]s" local-tag="%s" direction="initiator"><state>%s</state></dialog>`, escaped(c.CallID), escaped(c.Tag), c.State)
		}
	}
	return append(body, "</dialog-info>"...)
}

func (s *subscription) end() {
	if !s.ended {
		s.ended = true
		s.procedures.Shard.Timers.Stop(&s.timer)
		s.procedures.Dialogs.remove(s)
	}
}

func (s *subscription) Fire() {
	s.expires = time.Time{}
	s.notify(s.procedures, s.procedures.Dialogs.current(s.watches), true)
}

func (s *subscription) Response(res *message.Message) {
	if res.Status == message.NoSuchCall {
		s.end()
	}
}

// Failure leaves the subscription, since the LRF may be back before the next call ends.
func (*subscription) Failure(error) {}
