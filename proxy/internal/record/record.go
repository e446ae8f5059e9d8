// Package record fills in the call record of each emergency attempt.
package record

import (
	"cmp"
	"hash/maphash"
	"strconv"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/location"
	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/metrics"
	"github.com/pcscf/pcscf/proxy/internal/settings"
)

// Keeper is safe for concurrent use.
type Keeper struct {
	Journal *callrecord.Journal

	node     string
	seed     maphash.Seed
	settings *settings.Live
	metrics  *metrics.Set
	claims   claims
}

// NewKeeper returns the keeper of a node's records.
func NewKeeper(journal *callrecord.Journal, node string, live *settings.Live, series *metrics.Set) *Keeper {
	return &Keeper{Journal: journal, node: node, seed: maphash.MakeSeed(), settings: live, metrics: series}
}

// Bounded cuts text that a peer chose to a length fit for a log.
func Bounded(text string) string { return text[:min(len(text), 200)] }

// Keep is Bounded, and frees the text from its message.
func Keep(text string) string { return strings.Clone(Bounded(text)) }

// New returns the record of an attempt, with what its request alone can tell.
func (k *Keeper) New(id string, req *message.Message, from transport.Flow, service emergency.Service, dialled bool, claim emergency.Claim) *callrecord.Record {
	r := &callrecord.Record{
		ID: id, Node: k.node, Started: time.Now().UTC(), CallID: Keep(req.CallID), Method: Keep(string(req.Method)),
		Service: Keep(string(service)), Address: from.Remote, Transport: from.Protocol.String(), Path: "anonymous",
	}
	if dialled {
		r.Dialled = Keep(req.URI)
	}
	if len(claim.Users) > 0 {
		r.Claimed = Keep(claim.Users[0])
	}
	if claim.IMEI != "" {
		r.IMEI = callrecord.Fact{Value: Keep(string(claim.IMEI)), Source: "phone"}
	}
	if from.Side == transport.Access {
		req.RemoveMentions(message.PAccessNetworkInfo, "network-provided")
	}
	if cell, ok := location.CellOf(req); cell.NetworkProvided {
		r.Cell = callrecord.Fact{Value: cell.String(), Source: "network"}
	} else if ok {
		r.Cell = callrecord.Fact{Value: cell.String(), Source: "phone"}
	}
	return r
}

// NoteCaller adds the identities that the network has. Those that the policy function gave are marked so.
func NoteCaller(r *callrecord.Record, caller, network identity.Subscriber) {
	note := func(fact *callrecord.Fact, value, fromPCRF string) {
		if value != "" {
			*fact = callrecord.Fact{Value: value, Source: string(emergency.FromRegistration)}
		}
		if value != "" && value == fromPCRF {
			fact.Source = string(emergency.FromPCRF)
		}
	}
	note(&r.IMSI, string(caller.IMSI), string(network.IMSI))
	note(&r.NAI, string(caller.NAI), string(network.NAI))
	note(&r.IMEI, string(caller.IMEI), string(network.IMEI))
	note(&r.MSISDN, string(caller.MSISDN), string(network.MSISDN))
}

// NoteLocation adds the network's cell, given as a P-Access-Network-Info value.
func NoteLocation(r *callrecord.Record, info string) {
	if cell, ok := location.ParseCell(info); ok {
		r.Cell = callrecord.Fact{Value: cell.String(), Source: "network"}
	}
}

// End writes the last line of an attempt, whose record is the journal's from then on.
func (k *Keeper) End(r *callrecord.Record, cause string) {
	r.Ended, r.Cause = time.Now().UTC(), cmp.Or(r.Cause, cause)
	if r.Callback != "" && r.Path != "core" && r.Outcome != callrecord.Refused && r.Outcome != callrecord.Redirected {
		r.CallbackUntil = r.Ended.Add(k.settings.Load().Config.Callback.TTL)
	}
	k.Journal.Write(r, callrecord.End)
}

// NewCallback begins the record of a request from the core for a caller.
func (k *Keeper) NewCallback(req *message.Message, from transport.Flow) callrecord.Callback {
	return callrecord.Callback{Started: time.Now().UTC(), CallID: Keep(req.CallID), Method: Keep(string(req.Method)), From: from.Remote.Addr(), Called: Keep(req.URI)}
}

// EndCallback writes it. identity is that of the caller, as far as the node has found out.
func (k *Keeper) EndCallback(c callrecord.Callback, identity, outcome string, status message.Status) {
	if c.Started.IsZero() { // another node began it
		c.Started, c.Method = time.Now().UTC(), string(message.INVITE)
	}
	c.Node, c.Identity, c.Outcome, c.Status = k.node, Keep(identity), outcome, int(status)
	k.Journal.WriteCallback(c)
}

// Refused accounts for a request that is refused before its procedure begins, if it is an emergency one.
func (k *Keeper) Refused(req *message.Message, from transport.Flow, status message.Status, cause string) {
	c := k.settings.Load().Config
	service, dialled := c.Emergency.Numbers.Detect(req.URI)
	if service == "" {
		service, dialled = c.HomePolicy().ServiceSomewhere(req.URI), true
	}
	if service == "" || from.Side != transport.Access && (c.Loaded.PSAPs == nil || !k.settings.Load().Trusts(from)) || req.ToTag != "" || req.Method != message.INVITE && req.Method != message.MESSAGE {
		return
	}
	// The retransmissions of a request that was refused without state are one attempt.
	attempt := [...]string{from.Remote.String(), req.CallID, req.Via.Branch, time.Now().UTC().Truncate(time.Hour).String()}
	r := k.New(strconv.FormatUint(maphash.Comparable(k.seed, attempt), 36), req, from, service, dialled, emergency.ReadClaim(req))
	k.NoteClaim(r)
	r.Ended, r.Outcome, r.Status, r.Cause = r.Started, callrecord.Refused, int(status), cause
	if status == message.ServiceUnavailable {
		r.Outcome = callrecord.Overload
	}
	k.metrics.Emergencies.WithLabelValues(r.Method, r.Path, service.Category(), string(r.Outcome)).Inc()
	k.Journal.Write(r, callrecord.End)
}
