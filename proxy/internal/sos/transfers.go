package sos

import (
	"cmp"
	"context"
	"fmt"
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
	targets *store.Table[bool] // in memory alone
	topic   *replica.Topic[string, struct{}]
}

// NewTransfers returns them. Close must follow.
func NewTransfers(replicas *replica.Link) *Transfers {
	const most = 10_000
	t := &Transfers{targets: store.New[bool](store.Options{Capacity: most})}
	t.topic = replica.NewTopic(replicas, "transit-referral", func(key string, reply func(struct{}, bool)) {
		t.keep(key)
		reply(struct{}{}, false)
	})
	return t
}

// Close frees the table.
func (t *Transfers) Close(ctx context.Context) error { return t.targets.Close(ctx) }

// referralKey ties a target to its caller, by the host of the caller's Contact. A number is one target however it is written.
func referralKey(target, contact string) string {
	uri, _ := message.ParseURI(target)
	caller, _ := message.ParseURI(contact)
	where := cmp.Or(string(registry.NumberIn(target)), fmt.Sprint(uri.Subscriber(), "@", uri.Host, ":", cmp.Or(uri.Port, message.DefaultPort)))
	return strings.ToLower(where + " " + caller.Host)
}

// announce takes a PSAP's REFER. then is called, on any goroutine, once the other nodes have heard or cannot.
func (t *Transfers) announce(refer *message.Message, then func()) {
	target, _, _ := strings.Cut(message.ParseAddress(refer.Get(message.ReferTo)).URI, "?")
	key := referralKey(target, refer.URI)
	if !registry.Storable(target) || !registry.Storable(refer.URI) || emergency.IsURN(target) {
		then()
		return
	}
	t.keep(key)
	t.topic.Ask(key, func(struct{}, replica.Outcome) { then() })
}

func (t *Transfers) keep(key string) {
	now := time.Now()
	t.targets.Put(key, store.Record[bool]{Since: now, Expires: now.Add(2 * transaction.Timeout)})
}

// Service returns that of an INVITE which follows a REFER, or "". A responder's URN can mean nothing else.
func (t *Transfers) Service(req *message.Message) emergency.Service {
	if emergency.IsURN(req.URI) {
		return responderOf(req.URI)
	}
	_, referred := t.targets.Local(referralKey(req.URI, message.ParseAddress(req.First(message.Contact)).URI))
	if !referred || req.Method != message.INVITE || message.Mentions(req.Get(message.Priority), edge.PSAPCallback) {
		return ""
	}
	return emergency.SOS
}

func responderOf(urn string) emergency.Service {
	urn = strings.Replace(strings.ToLower(urn), "urn:nena:", "urn:emergency:", 1)
	if !strings.HasPrefix(urn, "urn:emergency:service:responder.") {
		return ""
	}
	return cmp.Or(emergency.ResponderIn(urn), emergency.SOS)
}
