package callrecord

import (
	"time"

	"github.com/pcscf/pcscf/internal/base/jsonline"
)

// encode returns the record's line. A test holds it to the tags of Record.
func (r *Record) encode(l *jsonline.Line) []byte {
	optional := func(key, value string) {
		if value != "" {
			l.Text(key, value)
		}
	}
	moment := func(key string, value time.Time) {
		if !value.IsZero() {
			l.Time(key, value)
		}
	}
	fact := func(key string, f Fact) {
		if f != (Fact{}) {
			l.Open(key)
			l.Text("value", f.Value)
			l.Text("source", f.Source)
			l.Close()
		}
	}
	address, _ := r.Address.AppendText(make([]byte, 0, 64)) // never fails

	l.Begin()
	l.Int("v", int64(r.Version))
	l.Text("event", string(r.Event))
	l.Text("id", r.ID)
	l.Text("node", r.Node)
	l.Time("started", r.Started)
	moment("answered", r.Answered)
	moment("ended", r.Ended)
	l.Text("call_id", r.CallID)
	l.Text("method", r.Method)
	l.Text("service", r.Service)
	optional("dialled", r.Dialled)
	l.Text("address", string(address))
	l.Text("transport", r.Transport)
	optional("claimed", r.Claimed)
	optional("claimed_imsi", r.ClaimedIMSI)
	l.Text("path", r.Path)
	fact("imsi", r.IMSI)
	fact("nai", r.NAI)
	fact("imei", r.IMEI)
	fact("msisdn", r.MSISDN)
	optional("callback", r.Callback)
	moment("callback_until", r.CallbackUntil)
	fact("cell", r.Cell)
	optional("position", r.Position)
	optional("position_doubt", r.PositionDoubt)
	optional("next_hop", r.NextHop)
	optional("routing", r.Routing)
	l.List("passed_over", len(r.PassedOver), func(i int) {
		l.Text("psap", r.PassedOver[i].PSAP)
		l.Text("cause", r.PassedOver[i].Cause)
	})
	optional("outcome", string(r.Outcome))
	if r.Status != 0 {
		l.Int("status", int64(r.Status))
	}
	optional("cause", r.Cause)
	l.List("steps", len(r.Steps), func(i int) {
		s := &r.Steps[i]
		l.Int("ms", int64(s.MS))
		l.Text("kind", string(s.Kind))
		l.Text("peer", s.Peer)
		optional("text", s.Text)
		if s.Status != 0 {
			l.Int("status", int64(s.Status))
		}
	})
	return l.End()
}
