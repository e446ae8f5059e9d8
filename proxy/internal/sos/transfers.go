package sos

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/proxy/internal/edge"
	"github.com/pcscf/pcscf/proxy/internal/replica"
)

// Transfers has the targets to which PSAPs have just referred callers that came from the core. The core's
// INVITE to one is an emergency call, and no callback. It may reach any node. Transfers is safe for concurrent use.
type Transfers struct {
	targets *store.Table[string] // in memory alone
	topic   *replica.Topic[referral, struct{}]
}

// NewTransfers returns them. Close must follow.
func NewTransfers(replicas *replica.Link) *Transfers {
	const most = 10_000
	t := &Transfers{targets: store.New[string](store.Options{Capacity: most})}
	t.topic = replica.NewTopic(replicas, "transit-referral", func(r referral, reply func(struct{}, bool)) {
		t.keep(r)
		reply(struct{}{}, false)
	})
	return t
}

// Close frees the table.
func (t *Transfers) Close(ctx context.Context) error { return t.targets.Close(ctx) }

// referralKey ties a target to its caller, by the host of the caller's Contact. A number is one target however it is written.
func referralKey(target string, caller message.URI) string {
	uri, _ := message.ParseURI(target)
	where := cmp.Or(string(registry.NumberIn(target)), fmt.Sprint(uri.Subscriber(), "@", uri.Host, ":", cmp.Or(uri.Port, message.DefaultPort)))
	return strings.ToLower(where + " " + caller.Host)
}

// referral is a PSAP's REFER.
type referral struct {
	Target  string `json:"target"`
	Contact string `json:"contact"` // the caller's
}

// announce takes one. then is called, on any goroutine, once the other nodes have heard or cannot.
func (t *Transfers) announce(refer *message.Message, then func()) {
	target, _, _ := strings.Cut(message.ParseAddress(refer.Get(message.ReferTo)).URI, "?")
	if !registry.Storable(target) || !registry.Storable(refer.URI) || emergency.IsURN(target) {
		then()
		return
	}
	r := referral{strings.Clone(target), strings.Clone(refer.URI)}
	t.keep(r)
	t.topic.Ask(r, func(struct{}, replica.Outcome) { then() })
}

func (t *Transfers) keep(r referral) {
	now := time.Now()
	caller, _ := message.ParseURI(r.Contact)
	record := store.Record[string]{Value: r.Target, Since: now, Expires: now.Add(2 * transaction.Timeout)}
	t.targets.Put(referralKey(r.Target, caller), record)
	t.targets.Put(referralKey(r.Target, caller)+deviceOf(caller), record)
}

// deviceOf tells apart the callers behind one host, as behind a border controller.
func deviceOf(contact message.URI) string {
	return fmt.Sprint(" ", contact.User, ":", contact.Port, ";", contact.Params.Get("gr"))
}

// Target returns the one that an INVITE follows, as the PSAP wrote it, and its service; else "". dialled says
// that any caller might have dialled the Request-URI, so that only the very Contact of the referred one will do.
func (t *Transfers) Target(req *message.Message, dialled bool) (string, emergency.Service) {
	if emergency.IsURN(req.URI) { // a responder's can mean nothing else
		return req.URI, responderOf(req.URI)
	}
	caller := message.URIOf(req.First(message.Contact))
	key := referralKey(req.URI, caller)
	if dialled {
		key += deviceOf(caller)
	}
	r, referred := t.targets.Local(key)
	if !referred || req.Method != message.INVITE || message.Mentions(req.Get(message.Priority), edge.PSAPCallback) {
		return "", ""
	}
	return r.Value, emergency.SOS
}

func responderOf(urn string) emergency.Service {
	namespace, name, _ := strings.Cut(strings.ToLower(urn), "service:responder.")
	if name == "" || !slices.Contains([]string{"urn:emergency:", "urn:nena:", "urn:"}, namespace) {
		return ""
	}
	return cmp.Or(emergency.ResponderIn("urn:emergency:service:responder."+name), emergency.SOS)
}
