package proxy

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
)

// keep bounds text that a phone chose, and frees it from its message.
func keep(text string) string { return strings.Clone(logText(text)) }

// newRecord returns the record of an attempt, with what its request alone can tell.
func (s *shard) newRecord(req *message.Message, from transport.Flow, service emergency.Service, dialled bool, claim emergency.Claim) *callrecord.Record {
	r := &callrecord.Record{
		ID: s.transactions.NewTag(), Node: s.name, Started: time.Now().UTC(), CallID: keep(req.CallID), Method: keep(string(req.Method)),
		Service: keep(string(service)), Address: from.Remote, Transport: from.Protocol.String(), Path: "anonymous",
	}
	if dialled {
		r.Dialled = keep(req.URI)
	}
	if len(claim.Users) > 0 {
		r.Claimed = keep(claim.Users[0])
	}
	if claim.IMEI != "" {
		r.IMEI = callrecord.Fact{Value: keep(string(claim.IMEI)), Source: "phone"}
	}
	removeMentions(req, message.PAccessNetworkInfo, "network-provided")
	if cell, ok := location.CellOf(req); ok {
		r.Cell = callrecord.Fact{Value: cell.String(), Source: "phone"}
	}
	return r
}

// noteCaller adds the identities that the network has.
func noteCaller(r *callrecord.Record, caller, network identity.Subscriber) {
	note := func(fact *callrecord.Fact, value, fromPCRF string) {
		if value != "" {
			*fact = callrecord.Fact{Value: value, Source: string(emergency.FromRegistration)}
		}
		if value != "" && value == fromPCRF {
			fact.Source = string(emergency.FromPCRF)
		}
	}
	note(&r.IMSI, string(caller.IMSI), string(network.IMSI))
	note(&r.IMEI, string(caller.IMEI), string(network.IMEI))
	note(&r.MSISDN, string(caller.MSISDN), string(network.MSISDN))
}

func (c *call) noteLocation() {
	if cell, ok := location.ParseCell(c.location); ok && c.record != nil {
		c.record.Cell = callrecord.Fact{Value: cell.String(), Source: "network"}
	}
}

func (c *call) endRecord(cause string) {
	if r := c.record; r != nil {
		c.record, r.Ended, r.Cause = nil, time.Now().UTC(), cmp.Or(r.Cause, cause)
		c.shard.journal.Write(r, callrecord.End)
	}
}

// recordRefusal accounts for an emergency request that is refused before its procedure begins.
func (s *shard) recordRefusal(req *message.Message, from transport.Flow, status message.Status, cause string) {
	service, dialled := s.config.Emergency.Numbers.Detect(req.URI)
	if service == "" {
		service, dialled = s.config.HomePolicy().ServiceSomewhere(req.URI), true
	}
	if service == "" || from.Side != transport.Access || req.ToTag != "" || req.Method != message.INVITE && req.Method != message.MESSAGE {
		return
	}
	r := s.newRecord(req, from, service, dialled, emergency.ReadClaim(req))
	// The retransmissions of a request that was refused without state are one attempt.
	r.ID = strconv.FormatUint(maphash.Comparable(s.seed, [...]string{from.Remote.String(), req.CallID, req.Via.Branch, r.Started.Truncate(time.Hour).String()}), 36)
	if r.Ended, r.Outcome, r.Status, r.Cause = r.Started, callrecord.Refused, int(status), cause; status == message.ServiceUnavailable {
		r.Outcome = callrecord.Overload
	}
	s.metrics.Emergencies.WithLabelValues(r.Method, r.Path, service.Category(), string(r.Outcome)).Inc()
	s.journal.Write(r, callrecord.End)
}
