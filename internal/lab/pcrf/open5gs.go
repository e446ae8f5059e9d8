package pcrf

import (
	"slices"
	"strings"

	"github.com/pcscf/pcscf/internal/policy/diameter"
)

// This file has the ways of the PCRF of Open5GS 2.8, for a subscriber with rules for voice and video.

// unsent are the flows, by media component, that it noted while it went through an AAR that it then refused.
type unsent map[uint32]string

func flowsOf(component diameter.AVPs) (number uint32, flows string) {
	number, _ = component.Uint32(diameter.MediaComponentNumber)
	for sub := range component.Groups(diameter.MediaSubComponent) {
		flows += strings.Join(slices.Collect(sub.Texts(diameter.FlowDescription)), "\n")
	}
	return number, flows
}

// refuseAsOpen5GS returns its refusal of an AAR, or nil. Any refusal destroys the session.
func (s *Server) refuseAsOpen5GS(aar *diameter.Message) *diameter.Message {
	const audio, video, control = 0, 1, 4
	id, noted := aar.Text(diameter.SessionID), unsent{}
	var refusal *diameter.Message
	switch prefix := aar.Text(diameter.FramedIPv6Prefix); {
	case prefix == "":
	case len(prefix) != 18:
		refusal = s.node.ExperimentalAnswer(aar, diameter.InvalidAVPValue)
	case prefix[1] != 128:
		refusal = s.node.ExperimentalAnswer(aar, diameter.IPCANSessionNotAvailable)
	}
	for c := range aar.Groups(diameter.MediaComponentDescription) {
		switch kind, _ := c.Uint32(diameter.MediaType); {
		case refusal != nil:
		case kind != audio && kind != video && kind != control:
			refusal = s.node.Answer(aar, diameter.MissingAVP)
		default:
			number, flows := flowsOf(c)
			noted[number] = flows
		}
	}
	if refusal == nil {
		return nil
	}
	delete(s.sessions, id)
	if len(noted) > 0 && len(s.unsent) < maxSessions {
		s.unsent[id] = noted
	}
	return refusal
}

// flowless counts the components of an accepted AAR whose rules get no flows: it sends only those that it has not noted yet.
func (s *Server) flowless(aar *diameter.Message) (n int) {
	id := aar.Text(diameter.SessionID)
	for c := range aar.Groups(diameter.MediaComponentDescription) {
		number, flows := flowsOf(c)
		if noted, ok := s.unsent[id][number]; ok && noted == flows {
			n++
		}
	}
	return n
}
