package sos

import (
	"cmp"
	"context"
	"crypto/subtle"
	"encoding/hex"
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
	targets *store.Table[referral] // in memory alone
	topic   *replica.Topic[referral, struct{}]
}

// NewTransfers returns them. Close must follow.
func NewTransfers(replicas *replica.Link) *Transfers {
	const most = 10_000
	t := &Transfers{targets: store.New[referral](store.Options{Capacity: most})}
	t.topic = replica.NewTopic(replicas, "transit-referral", func(r referral, reply func(struct{}, bool)) {
		t.keep(r)
		reply(struct{}{}, false)
	})
	return t
}

// Close frees the table.
func (t *Transfers) Close(ctx context.Context) error { return t.targets.Close(ctx) }

// referralKey ties a target to its caller. A number is one target however it is written.
func referralKey(target, caller string) string {
	uri, _ := message.ParseURI(target)
	where := cmp.Or(string(registry.NumberIn(target)), fmt.Sprint(uri.Subscriber(), "@", uri.Host, ":", cmp.Or(uri.Port, message.DefaultPort)))
	return strings.ToLower(where + " " + caller)
}

// referral is a PSAP's REFER.
type referral struct {
	Target string `json:"target"`
	// Caller is what callerOf gave for the call, if anything. Device is the caller's Contact, and Host that one's.
	Caller string `json:"caller"`
	Device string `json:"device"`
	Host   string `json:"host"`
}

// callerParameter is of the Record-Route that the PSAP gets. So any node can tell whose call a REFER is in.
const callerParameter = "pcscf-caller"

// callerOf names the caller of a request from the core by its asserted identity, which it does not show.
func (p *Procedures) callerOf(req *message.Message) string {
	asserted, kind := message.ParseAddress(req.First(message.PAssertedIdentity)).URI, "0"
	for value := range req.Values(message.PAssertedIdentity) {
		if uri := message.ParseAddress(value).URI; registry.NumberIn(uri) != "" {
			asserted, kind = uri, numbered
		}
	}
	if asserted == "" {
		return ""
	}
	return kind + kind + p.Signer.Endorse(referralKey(asserted, "caller"))[2:]
}

// numbered begins the name of a caller who has a number.
const numbered = "1"

// veil makes such a name differ from call to call, so that a PSAP cannot link them. Doing it again undoes it.
func (p *Procedures) veil(caller, callID string) string {
	name, _ := hex.DecodeString(caller) // a damaged one matches nobody
	pad, _ := hex.DecodeString(p.Signer.Endorse("veil " + callID))
	return hex.EncodeToString(pad[:subtle.XORBytes(pad, pad, name)])
}

func deviceOf(contact message.URI) string {
	return fmt.Sprint(contact.User, "@", contact.Host, ":", contact.Port, ";", contact.Params.Get("gr"))
}

// announce takes one. then is called, on any goroutine, once the other nodes have heard or cannot.
func (t *Transfers) announce(refer *message.Message, caller string, then func()) {
	target, _, _ := strings.Cut(message.ParseAddress(refer.Get(message.ReferTo)).URI, "?")
	const longestContact = 512
	contact, _ := message.ParseURI(refer.URI)
	if !registry.Storable(target) || len(refer.URI) > longestContact || emergency.IsURN(target) {
		then()
		return
	}
	if uri, _ := message.ParseURI(target); uri.Params.Has("method") { // no Request-URI has it (RFC 3261 19.1.1)
		target = message.Without(target, "method")
	}
	r := referral{strings.Clone(target), strings.Clone(caller), deviceOf(contact), strings.Clone(contact.Host)}
	t.keep(r)
	t.topic.Ask(r, func(struct{}, replica.Outcome) { then() })
}

func (t *Transfers) keep(r referral) {
	now := time.Now()
	record := store.Record[referral]{Value: r, Since: now, Expires: now.Add(2 * transaction.Timeout)}
	for _, name := range [...]string{r.Caller, r.Device, r.Host} {
		if name != "" {
			t.targets.Put(referralKey(r.Target, name), record)
		}
	}
}

// TransferTarget returns the one that an INVITE from the core follows, as the PSAP wrote it, and its service; else "".
// dialled says that any caller might have dialled the Request-URI, so that the host of its Contact is not enough to go by.
func (p *Procedures) TransferTarget(req *message.Message, dialled bool) (string, emergency.Service) {
	if emergency.IsResponder(req.URI) { // it can mean nothing else
		return req.URI, cmp.Or(emergency.ResponderIn(req.URI), emergency.SOS)
	}
	caller := p.callerOf(req)
	r, referred := p.Transfers.targets.Local(referralKey(req.URI, caller))
	// The identity may have changed, if the PCRF was slow for one of the two. A border controller's own address names no device.
	contact := message.URIOf(req.First(message.Contact))
	if !referred && (contact.User != "" || contact.Host != req.Via.Host) {
		r, referred = p.Transfers.targets.Local(referralKey(req.URI, deviceOf(contact)))
		referred = referred && (!strings.HasPrefix(caller, numbered) || !strings.HasPrefix(r.Value.Caller, numbered)) // two numbers are two callers
	}
	if !referred && !dialled {
		r, referred = p.Transfers.targets.Local(referralKey(req.URI, contact.Host))
	}
	if !referred || req.Method != message.INVITE || message.Mentions(req.Get(message.Priority), edge.PSAPCallback) {
		return "", ""
	}
	return r.Value.Target, emergency.SOS
}
