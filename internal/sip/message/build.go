package message

import "strconv"

var noBody = newField(ContentLength, "0")

// NewRequest returns a request without a body, and without the Via that its
// transaction adds. from and to are whole field values.
func NewRequest(method Method, uri, from, to, callID string, cseq uint32) *Message {
	m := &Message{Method: method, URI: uri, CallID: callID, CSeq: cseq, fields: make([]field, 0, 8)}
	m.append(
		newField(MaxForwards, "70"),
		newField(From, from),
		newField(To, to),
		newField(CallID, callID),
		newField(CSeq, strconv.FormatUint(uint64(cseq), 10)+" "+string(method)),
		noBody,
	)
	return m
}

// Reply returns a response to the request m (RFC 3261 8.2.6). tag goes into a
// To that has none, except in a 100.
func (m *Message) Reply(status Status, tag string) *Message {
	r := &Message{
		Method: m.Method, Status: status, Phrase: phrases[status],
		CallID: m.CallID, FromTag: m.FromTag, ToTag: m.ToTag, CSeq: m.CSeq,
		fields: make([]field, 0, 8),
	}
	for _, f := range m.fields {
		switch f.header {
		case To:
			if m.ToTag == "" && status != Trying {
				f, r.ToTag = newField(To, f.value+";tag="+tag), tag
			}
			fallthrough
		case Via, From, CallID, CSeq:
			r.append(f)
		}
	}
	r.append(noBody)
	return r
}

// Because adds the cause of a refusal to its reason phrase (RFC 3261 21.4.1).
// The cause is this program's own text, never a peer's.
func (m *Message) Because(cause string) *Message {
	m.Phrase += " - " + cause
	return m
}

// Cancel returns the CANCEL of the request m, as it was sent (RFC 3261 9.1).
func (m *Message) Cancel() *Message { return m.sameHop(CANCEL, m.Get(To)) }

// Ack returns the ACK for a failure response to m, as it was sent (RFC 3261 17.1.1.3).
func (m *Message) Ack(failure *Message) *Message { return m.sameHop(ACK, failure.Get(To)) }

func (m *Message) sameHop(method Method, to string) *Message {
	r := NewRequest(method, m.URI, m.Get(From), to, m.CallID, m.CSeq)
	r.PushVia(m.First(Via))
	for route := range m.Values(Route) {
		r.Add(Route, route)
	}
	return r
}

// HopsLeft returns Max-Forwards. A request without one may still take 70 hops
// beyond this one (RFC 3261 16.6 step 3).
func (m *Message) HopsLeft() int {
	n, err := strconv.Atoi(m.Get(MaxForwards))
	if err != nil {
		return 71
	}
	return n
}

// SpendHop decrements Max-Forwards.
func (m *Message) SpendHop() { m.Set(MaxForwards, strconv.Itoa(m.HopsLeft()-1)) }
