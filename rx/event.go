package rx

import (
	"encoding/binary"
	"time"

	"github.com/pcscf/pcscf/internal/policy/diameter"
)

// EventKind tells events apart.
type EventKind uint8

// The kinds of event.
const (
	// Identified brings the Subscriber of an answer that came after ErrTimeout.
	Identified EventKind = iota + 1
	// Located brings the Location.
	Located
	// NotLocated: the PCRF cannot give a location, or gave one that cannot be read.
	NotLocated
	// MediaRefused brings the Err with which a media component was refused.
	MediaRefused
	// BearerLost: a bearer was lost or released, or could not be set up. Media says whose.
	BearerLost
	// Aborted: the PCRF ended the session, as it does when the phone loses its
	// address. The client has sent the STR. It brings the Cause, and the Subscriber who had the address.
	Aborted
	// Interrupted: the connection to the PCRF was lost, or the PCRF has restarted.
	// It may no longer have the session, and news of it may have been missed.
	Interrupted
	// Reopened takes the place of Identified if that answer names nobody. The session has a new Handle.
	Reopened
)

// AbortCause is the Abort-Cause of TS 29.214 5.3.1.
type AbortCause uint32

// BearerReleased is the only cause with which a PCRF reports the end of the phone's connection.
// The others are for overload, a shortage of bearers, a handover and the like.
const BearerReleased AbortCause = 0

// Event is news of a session.
type Event struct {
	Kind       EventKind
	Subscriber Subscriber
	Location   Location
	// Media has the numbers of the media components concerned; none stands for all.
	Media []int
	Err   error
	Cause AbortCause
	// Peer is the one that an abort came through, or that redirected to that one, by its name in Status.
	Peer string
	// Age is how long ago the question was asked that Identified answers. The address may have changed hands since.
	// With Located it is the age of the Location, if the PCRF gives that.
	Age time.Duration
}

func (s *Session) tell(e Event) {
	if hear := s.request.OnEvent; hear != nil && !s.closed {
		s.client.later(func() { hear(e) })
	}
}

// serveSession answers a RAR or an ASR, and then acts on it.
func (l *link) serveSession(req *diameter.Message) {
	c := l.peer.client
	leg := c.legs[req.Text(diameter.SessionID)]
	switch fault := req.Check(diameter.SessionID, diameter.OriginHost, diameter.OriginRealm); {
	case req.Application != diameter.RxApplication:
		l.conn.Send(c.node.Answer(req, diameter.ApplicationUnsupported))
	case fault != nil:
		l.conn.Send(c.node.Refuse(req, fault))
	case leg == nil:
		l.conn.Send(c.node.Answer(req, diameter.UnknownSessionID))
	default:
		l.conn.Send(c.node.Answer(req, diameter.Success))
		if req.Command == diameter.ReAuth {
			leg.session.reported(req)
		} else {
			leg.session.aborted(req, l.peer)
		}
	}
}

// locationAge reads User-Location-Info-Time, which counts seconds from 1900 and wraps in 2036 (RFC 6733 4.3.1).
func locationAge(rar *diameter.Message) time.Duration {
	const from1900 = 2_208_988_800
	at := rar.Text(diameter.UserLocationInfoTime)
	if len(at) != 4 {
		return 0
	}
	return max(0, time.Duration(int32(uint32(time.Now().Unix()+from1900)-binary.BigEndian.Uint32([]byte(at))))*time.Second)
}

// reported takes the news in a RAR (TS 29.214 4.4.6).
func (s *Session) reported(rar *diameter.Message) {
	did := func(action uint32) bool { return rar.Has(diameter.SpecificAction, action) }
	if location, ok := decodeLocation(rar.Text(diameter.UserLocationInfo), s.client.config.NCILowBits); ok {
		s.located = true
		s.tell(Event{Kind: Located, Location: location, Age: locationAge(rar)})
	} else if did(diameter.AccessNetworkInfoReport) || did(diameter.AccessNetworkInfoFailure) {
		s.tell(Event{Kind: NotLocated})
	}
	if did(diameter.LossOfBearer) || did(diameter.ReleaseOfBearer) || did(diameter.FailedResourcesAllocation) {
		lost := Event{Kind: BearerLost}
		for flows := range rar.Groups(diameter.Flows) {
			if number, ok := flows.Uint32(diameter.MediaComponentNumber); ok {
				lost.Media = append(lost.Media, int(number))
			}
		}
		s.tell(lost)
	}
}

func (s *Session) aborted(asr *diameter.Message, from *peer) {
	cause, _ := asr.Uint32(diameter.AbortCause)
	s.tell(Event{Kind: Aborted, Subscriber: s.subscriber, Cause: AbortCause(cause), Peer: from.configured().endpoint.Name()})
	s.close()
}

// interrupt tells the accepted sessions that match.
func (c *Client) interrupt(match func(route) bool) {
	for _, l := range c.legs {
		if !c.closed && l.session.leg == l && match(l.route) {
			l.session.tell(Event{Kind: Interrupted})
		}
	}
}

// noteState watches the Origin-State-Id of each PCRF, which rises when it restarts (RFC 6733 8.16).
// Behind a routing agent nothing else shows that.
func (c *Client) noteState(m *diameter.Message) {
	const maxHosts = 256
	state, ok := m.Uint32(diameter.OriginStateID)
	if !ok {
		return
	}
	host := m.Text(diameter.OriginHost)
	before, known := c.states[host]
	if known && state <= before || !known && len(c.states) >= maxHosts {
		return
	}
	c.states[host] = state
	c.interrupt(func(r route) bool { return r.host == host && (known || r.predates(state)) })
}
