package sim

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/pcscf/pcscf/internal/policy/diameter"
)

// This file is a PCRF's Diameter.

func (l *life) dialPCRF(ctx context.Context, peer string) (net.Conn, error) {
	return dial(ctx, l, peer, func(link *policyLink) net.Conn {
		p := link.pcrf
		near, far := net.Pipe()
		link.conn, link.local, link.drop = diameter.NewConn(far, false), far.LocalAddr(), func() { _ = far.Close() }
		p.w.running.Go(func() {
			defer link.conn.Close()
			for {
				m, _, err := link.conn.Read()
				if err != nil {
					p.w.post(l.name+"~", func() { link.closed = true })
					return
				}
				p.w.post(l.name+" "+p.host(), func() { p.receive(link, m) })
			}
		})
		return near
	})
}

func (p *pcrf) receive(link *policyLink, m *diameter.Message) {
	s := p.sessions[m.Text(diameter.SessionID)]
	answer := func(result diameter.Result) func() {
		a := p.identity.Answer(m, result)
		return func() { link.conn.Send(a) }
	}
	switch {
	case link.closed:
	case m.Command == diameter.CapabilitiesExchange:
		link.conn.Send(p.identity.Answer(m, diameter.Success).Add(p.identity.Capabilities(link.local)...))
	case !m.IsRequest():
		if m.Command == diameter.AbortSession && !m.Result().OK() && s != nil {
			p.close(s) // no STR will come
		}
	case m.Application != diameter.RxApplication:
		answer(diameter.Success)()
	case p.trouble == PCRFSilent:
		if s != nil {
			s.unmet = true
		}
	case m.Command == diameter.AA && s == nil && m.Has(diameter.RxRequestType, updateRequest):
		p.send(link, nil, p.delay(networkIn(m)), "has no such session of "+networkIn(m).String(), answer(diameter.UnknownSessionID))
	case m.Command == diameter.AA:
		p.authorise(link, p.questionIn(link, m), s)
	case s == nil:
		p.send(link, nil, rxLatency, "", answer(diameter.UnknownSessionID))
	default:
		p.w.notePolicy(link, outward, "STR", s)
		p.close(s)
		p.send(link, s, rxLatency, "", answer(diameter.Success))
	}
}

func (p *pcrf) questionIn(link *policyLink, aar *diameter.Message) question {
	application := diameter.AuthApplicationID.Uint32(diameter.RxApplication)
	return question{
		name: "AAR", id: aar.Text(diameter.SessionID), address: networkIn(aar), flows: flowsIn(aar), asksWho: aar.Has(diameter.AFRequestedData, diameter.EPCLevelIdentities),
		refuse: func() {
			link.conn.Send(p.identity.ExperimentalAnswer(aar, diameter.IPCANSessionNotAvailable).Add(application))
		},
		accept: func(_ *session, who *subscriber) {
			aaa := p.identity.Answer(aar, diameter.Success).Add(application)
			if who != nil {
				aaa.Add(p.identities(who)...)
			}
			link.conn.Send(aaa)
		},
	}
}

func networkIn(aar *diameter.Message) netip.Addr {
	bytes := aar.Text(diameter.FramedIPAddress)
	if prefix := aar.Text(diameter.FramedIPv6Prefix); prefix != "" {
		bytes = prefix[2:] // after its length
	}
	address, _ := netip.AddrFromSlice([]byte(bytes))
	return networkOf(address)
}

func flowsIn(aar *diameter.Message) string {
	var flows []string
	for component := range aar.Groups(diameter.MediaComponentDescription) {
		for sub := range component.Groups(diameter.MediaSubComponent) {
			flows = slices.AppendSeq(flows, sub.Texts(diameter.FlowDescription))
		}
	}
	return strings.Join(flows, " ")
}

func (p *pcrf) identities(s *subscriber) []diameter.AVP {
	id := func(kind uint32, digits string) diameter.AVP {
		return diameter.SubscriptionID.Group(diameter.SubscriptionIDType.Uint32(kind), diameter.SubscriptionIDData.Text(digits))
	}
	avps := []diameter.AVP{
		id(diameter.EndUserIMSI, s.imsi),
		diameter.UserEquipmentInfo.Group(diameter.UserEquipmentInfoType.Uint32(diameter.IMEISV), diameter.UserEquipmentInfoValue.Text(s.imei+"01")),
	}
	switch {
	case s.number != "":
		return append(avps, id(diameter.EndUserE164, s.number))
	case p.w.setup.ZeroNumbers:
		return append(avps, id(diameter.EndUserE164, "000000000000000"))
	}
	return avps
}

func (p *pcrf) sendASR(s *session, cause uint32) {
	i := slices.IndexFunc(p.links, func(link *policyLink) bool { return !link.closed && link.life.host == s.link.life.host })
	if i < 0 {
		p.close(s)
		return
	}
	link := p.links[i]
	asr := diameter.NewRequest(diameter.AbortSession, diameter.SessionID.Text(s.id), p.identity.Host, p.identity.Realm,
		diameter.DestinationRealm.Text("lab.test"), diameter.DestinationHost.Text(link.life.originHost()),
		diameter.AuthApplicationID.Uint32(diameter.RxApplication), diameter.AbortCause.Uint32(cause))
	p.requests++
	asr.HopByHop, asr.EndToEnd, s.aborted = p.requests, p.requests, true
	p.send(link, s, rxLatency, "ASR", func() {
		link.conn.Send(asr)
		if s.phone.agent.gone && link == s.link && s.during.to == forever {
			s.phone.abortedAt(link.life, len(s.media) > 0 || s.unmet)
		}
	})
}
