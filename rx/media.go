package rx

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/policy/diameter"
)

// MediaType is the Media-Type of TS 29.214 5.3.19.
type MediaType uint32

// The media types.
const (
	Audio       MediaType = 0
	Video       MediaType = 1
	Application MediaType = 3
	Text        MediaType = 5
	Message     MediaType = 6
	OtherMedia  MediaType = 0xffffffff
)

// FlowStatus is the Flow-Status of TS 29.214 5.3.11.
type FlowStatus uint32

// The flow statuses.
const (
	EnabledUplink FlowStatus = iota
	EnabledDownlink
	Enabled
	Disabled
	Removed
)

// MediaComponent is one m-line, as offer and answer have agreed it.
type MediaComponent struct {
	Number int // of the m-line, from 1
	Type   MediaType
	Status FlowStatus
	// Bit rates, in bit/s. Zero leaves Uplink or Downlink to the PCRF's policy.
	Uplink, Downlink uint32
	// RTCP bit rates; nil if the SDP gives none, since zero turns RTCP off.
	RS, RR    *uint32
	Flows     []Flow
	CodecData []string
}

// Flow is a pair of ports, authorised in both directions. An address that is not valid stands for any.
type Flow struct {
	Phone, Remote netip.AddrPort
	TCP           bool
	RTCP          bool
}

// maxUpdates bounds the AARs that wait their turn in one session.
const maxUpdates = 32

// update is the content of one AAR that modifies a session.
type update struct {
	components []MediaComponent
	agreed     []MediaComponent // all the media
	part       bool             // it stems from another update, and so supersedes none
	restores   bool             // it follows a refusal
	forked     bool
	tries      int
	losses     int // of the session that it was sent in
}

// Authorise asks for bearers. forked marks the media of a further early dialog,
// which adds to what is authorised; otherwise it takes the place of what was asked before.
//
// Audio is asked for first, and then each other line that is new. After a refusal, what was granted is asked for again.
// A refusal is reported as [MediaRefused], and never ends the session.
func (s *Session) Authorise(components []MediaComponent, forked bool) {
	s.client.mu.Lock()
	defer s.client.unlock()
	if !forked {
		s.updates = nil
	}
	if !s.closed && len(s.updates) < maxUpdates {
		s.updates = append(s.updates, update{components: components, agreed: components, forked: forked})
	}
	s.proceed()
}

// Pending reports whether the PCRF has yet to answer for any media.
func (s *Session) Pending() bool {
	s.client.mu.Lock()
	defer s.client.mu.Unlock()
	return s.updating || len(s.updates) > 0
}

// proceed sends what waits. If the PCRF was away when the call began, it opens the session first.
func (s *Session) proceed() {
	switch {
	case s.leg != nil || s.opening != nil || !s.reopen || len(s.updates) == 0:
		s.sendUpdate()
	case s.unanswered > 0 && s.retryAt.IsZero(): // a late answer gets one interval to open it
		s.retryLater()
	case s.unanswered > 0 && time.Now().Before(s.retryAt):
	default:
		s.open()
	}
}

// retryLater keeps asking for media for as long as the session lasts.
func (s *Session) retryLater() {
	const interval = 5 * time.Second
	s.retryAt = time.Now().Add(interval)
	s.client.stalled[s] = struct{}{}
}

// sendUpdate sends the next update, unless one is under way: the PCRF must see them in order.
func (s *Session) sendUpdate() {
	for s.leg != nil && !s.updating && len(s.updates) > 0 {
		u, l := s.updates[0], s.client.linkFor(s.leg.route)
		if l == nil || len(l.pending) >= s.room() {
			s.client.stalled[s] = struct{}{}
			return
		}
		s.updates = s.updates[1:]
		u.components = slices.DeleteFunc(slices.Clone(u.components), func(c MediaComponent) bool {
			return slices.Contains(s.refused, c.Type) || c.Status == Removed && !s.resumed && !slices.Contains(s.granted, c.Number)
		})
		if len(u.components) > 1 && slices.ContainsFunc(u.components, s.isNew) {
			s.updates = append(u.split(s.isNew), s.updates...)
		} else if len(u.components) > 0 {
			s.updating = true
			u.tries++
			l.ask(s.mediaAAR(u), func(aaa *diameter.Message, via *peer, err error) {
				s.follow(aaa, via, err)
				s.updated(u, err)
			})
		}
	}
}

// isNew reports whether a component may be refused, and so must not share an AAR with the audio.
func (s *Session) isNew(c MediaComponent) bool {
	return c.Type != Audio && c.Status != Removed && !slices.Contains(s.granted, c.Number)
}

func (s *Session) follow(aaa *diameter.Message, via *peer, err error) {
	switch {
	case err != nil:
	case s.leg != nil:
		s.leg.route.follow(aaa, via)
	case s.ending != nil:
		s.ending.follow(aaa, via)
	}
}

func (s *Session) updated(u update, err error) {
	s.updating = false
	result, _ := errors.AsType[ResultError](err)
	superseded := slices.ContainsFunc(s.updates, func(later update) bool { return !later.forked && !later.part && later.tries == 0 })
	switch code := diameter.Result(result); {
	case s.leg == nil:
		if s.ending != nil {
			s.client.terminate(*s.ending)
			s.ending = nil
		}
	case err == nil:
		for _, c := range u.components {
			if !slices.Contains(s.granted, c.Number) {
				s.granted = append(s.granted, c.Number)
			}
		}
	case (code == diameter.UnknownSessionID || code == diameter.IPCANSessionNotAvailable) && u.losses < 2:
		// The PCRF has restarted. Open5GS then takes an update for a new session, of a phone that it may not know yet.
		if code == diameter.IPCANSessionNotAvailable {
			s.client.end(s.leg)
		}
		delete(s.client.legs, s.leg.route.id)
		s.leg, s.granted, s.resumed = nil, nil, false
		u.losses++
		s.losses = 1
		s.updates = append([]update{u}, s.updates...)
		s.open()
	case superseded:
	case !code.Permanent() && u.tries < 3:
		s.updates = append([]update{u}, s.updates...)
		s.client.stalled[s] = struct{}{} // for a moment, so that a busy PCRF is not hammered
		return
	case !code.Permanent():
		if u.tries == 3 {
			s.tell(Event{Kind: MediaRefused, Err: err})
		}
		s.updates = append([]update{u}, s.updates...)
		s.retryLater()
		return
	case len(u.components) > 1:
		s.updates = append(u.split(func(MediaComponent) bool { return true }), s.updates...)
	default:
		s.refuse(u, err)
	}
	s.sendUpdate()
}

// refuse takes the refusal of a single component. Open5GS ends the session with it, until it is asked for what it had granted.
func (s *Session) refuse(u update, err error) {
	refused := u.components[0]
	if refused.Type != Audio {
		s.refused = append(s.refused, refused.Type)
	}
	s.tell(Event{Kind: MediaRefused, Err: err})
	granted := slices.DeleteFunc(slices.Clone(u.agreed), func(c MediaComponent) bool {
		return c.Number == refused.Number || !slices.Contains(s.granted, c.Number)
	})
	if len(granted) > 0 && !u.restores {
		s.updates = slices.Insert(s.updates, 0, update{components: granted, forked: u.forked, part: true, restores: true})
	}
}

// split returns an update for each component that must go alone, after one for the others. Audio comes first.
func (u update) split(alone func(MediaComponent) bool) (parts []update) {
	add := func(components ...MediaComponent) {
		parts = append(parts, update{components: components, agreed: u.agreed, forked: u.forked, part: true, restores: u.restores})
	}
	add(slices.DeleteFunc(slices.Clone(u.components), alone)...)
	for _, audio := range [...]bool{true, false} {
		for _, c := range u.components {
			if alone(c) && (c.Type == Audio) == audio {
				add(c)
			}
		}
	}
	return parts
}

func (c *Client) resumeUpdates() {
	stalled := c.stalled
	if len(stalled) == 0 {
		return
	}
	c.stalled = map[*Session]struct{}{}
	now := time.Now()
	for s := range stalled {
		if now.Before(s.retryAt) {
			c.stalled[s] = struct{}{}
		} else {
			s.proceed()
		}
	}
}

func (s *Session) mediaAAR(u update) *diameter.Message {
	const updateRequest, severalDialogues = 1, 1
	m := s.newAAR(s.leg.route).Add(diameter.RxRequestType.Uint32(updateRequest))
	if u.forked {
		m.Add(diameter.SIPForkingIndication.Uint32(severalDialogues))
	}
	for _, c := range u.components {
		m.Add(c.avp())
	}
	// A PCRF may be able to fetch the location only along with a bearer.
	return s.askLocation(m)
}

func (c MediaComponent) avp() diameter.AVP {
	const rtcpUsage = 1
	avps := append(make(diameter.AVPs, 0, 12), diameter.MediaComponentNumber.Uint32(uint32(c.Number)))
	for i, f := range c.Flows {
		rules := diameter.FlowRules(f.Phone, f.Remote, f.TCP)
		sub := append(make(diameter.AVPs, 0, 4), diameter.FlowNumber.Uint32(uint32(i+1)),
			diameter.FlowDescription.Text(rules[0]), diameter.FlowDescription.Text(rules[1]))
		if f.RTCP {
			sub = append(sub, diameter.FlowUsage.Uint32(rtcpUsage))
		}
		avps = append(avps, diameter.MediaSubComponent.Group(sub...))
	}
	avps = append(avps, diameter.MediaType.Uint32(uint32(c.Type)), diameter.FlowStatus.Uint32(uint32(c.Status)))
	if c.Uplink != 0 {
		avps = append(avps, diameter.MaxRequestedBandwidthUL.Uint32(c.Uplink))
	}
	if c.Downlink != 0 {
		avps = append(avps, diameter.MaxRequestedBandwidthDL.Uint32(c.Downlink))
	}
	if c.RS != nil {
		avps = append(avps, diameter.RSBandwidth.Uint32(*c.RS))
	}
	if c.RR != nil {
		avps = append(avps, diameter.RRBandwidth.Uint32(*c.RR))
	}
	for _, data := range c.CodecData {
		avps = append(avps, diameter.CodecData.Text(data))
	}
	return diameter.MediaComponentDescription.Group(avps...)
}
