package rx

import "github.com/pcscf/pcscf/internal/policy/diameter"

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
	// address. The client has sent the STR. It brings the Subscriber who had the address.
	Aborted
)

// Event is news of a session.
type Event struct {
	Kind       EventKind
	Subscriber Subscriber
	Location   Location
	// Media has the numbers of the media components concerned; none stands for all.
	Media []int
	Err   error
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
			leg.session.aborted()
		}
	}
}

// reported takes the news in a RAR (TS 29.214 4.4.6).
func (s *Session) reported(rar *diameter.Message) {
	did := func(action uint32) bool { return rar.Has(diameter.SpecificAction, action) }
	if location, ok := decodeLocation(rar.Text(diameter.UserLocationInfo), s.client.config.NCILowBits); ok {
		s.located = true
		s.tell(Event{Kind: Located, Location: location})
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

func (s *Session) aborted() {
	s.tell(Event{Kind: Aborted, Subscriber: s.subscriber})
	s.close()
}
