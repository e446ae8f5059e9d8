package sim

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/policy/diameter"
)

const (
	rxLatency      = time.Millisecond
	slowestPCRF    = 1500 * time.Millisecond
	bearerReleased = 0 // Abort-Cause
	updateRequest  = 1 // Rx-Request-Type

	// The Rx client redials after a random time. An outage between these bounds ends during
	// its first dial, which is held until then, so that the random time does not show.
	shortestCut, longestCut = 300 * time.Millisecond, 2500 * time.Millisecond
)

// pcrf knows the truth about addresses, and notes when it has told a node.
type pcrf struct {
	w        *world
	index    int
	identity diameter.Node
	trouble  Action
	backAt   time.Duration
	links    []*rxLink
	sessions map[string]*session
	requests uint32
}

type rxLink struct {
	pcrf   *pcrf
	life   *life
	socket net.Conn
	conn   *diameter.Conn
	closed bool
}

// session is an Rx session.
type session struct {
	id     string
	nth    int // of its phone
	pcrf   *pcrf
	phone  *phone
	opener *life
	link   *rxLink // of its latest request
	during span
	media  []mediaRequest
	busy   time.Duration // until its last message has been sent
	// aborted is set once the PCRF has sent an ASR.
	aborted bool
	// unmet is set if a request was ignored or refused, so that the node may believe that it has media.
	unmet bool
}

type mediaRequest struct {
	at    time.Duration
	flows string
}

func newPCRF(w *world, index int) *pcrf {
	p := &pcrf{w: w, index: index, sessions: map[string]*session{}}
	p.identity = diameter.NewNode(p.host(), "lab.test", 1)
	return p
}

func pcrfName(index int) string { return fmt.Sprint("PCRF", index+1) }

func (p *pcrf) host() string { return hostOf(pcrfName(p.index)) }

func (p *pcrf) knows(network netip.Addr) bool {
	return !p.w.setup.SplitPCRFs || p.w.dice.on("PCRF", network.String()).below(len(p.w.pcrfs)) == p.index
}

func (l *life) dialPCRF(ctx context.Context, peer string) (net.Conn, error) {
	w, accepted := l.w, make(chan net.Conn, 1)
	p := w.pcrfs[slices.IndexFunc(w.pcrfs, func(p *pcrf) bool { return strings.Contains(peer, p.host()) })]
	w.post(l.name+" "+p.host(), func() {
		w.after(max(p.backAt-w.now(), rxLatency), func() {
			if ctx.Err() == nil && l.alive() {
				accepted <- p.accept(l)
			}
		})
	})
	select {
	case conn := <-accepted:
		return conn, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-l.over:
		return nil, net.ErrClosed
	}
}

func (p *pcrf) accept(l *life) net.Conn {
	near, far := net.Pipe()
	link := &rxLink{pcrf: p, life: l, socket: far, conn: diameter.NewConn(far, false)}
	p.links = append(p.links, link)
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
}

// dropLinks ends those of one node, or with nil all.
func (p *pcrf) dropLinks(of *life) {
	for _, link := range p.links {
		if of == nil || link.life == of {
			link.closed = true
			_ = link.socket.Close()
		}
	}
}

func (p *pcrf) suffer(step Step) {
	w := p.w
	p.trouble = step.Action
	if step.Action == PCRFCut || step.Action == PCRFRestart {
		p.backAt = w.now() + step.For
		p.dropLinks(nil)
	}
	if step.Action == PCRFRestart {
		p.identity = diameter.NewNode(p.host(), "lab.test", uint32(2+w.now()/time.Millisecond))
		for _, s := range p.sessions {
			p.close(s)
		}
	}
	w.after(step.For, func() {
		w.noteText(pcrfName(p.index) + " is well")
		p.trouble = ""
	})
}

func (p *pcrf) close(s *session) {
	s.during.to = min(s.during.to, p.w.now())
	delete(p.sessions, s.id)
}

// send keeps the messages of one session in order. delivered is called as the node gets it.
func (p *pcrf) send(link *rxLink, s *session, delay time.Duration, m *diameter.Message, label string, delivered func()) {
	w := p.w
	if s != nil {
		s.busy = max(s.busy, w.now()+delay)
		delay = s.busy - w.now()
	}
	w.after(delay, func() {
		if link.closed {
			return
		}
		link.conn.Send(m)
		w.noteRx(link, inward, label, s)
		delivered()
	})
}

func (p *pcrf) receive(link *rxLink, m *diameter.Message) {
	s := p.sessions[m.Text(diameter.SessionID)]
	switch {
	case link.closed:
	case m.Command == diameter.CapabilitiesExchange:
		link.conn.Send(p.identity.Answer(m, diameter.Success).Add(p.identity.Capabilities(link.socket.LocalAddr())...))
	case !m.IsRequest():
		if m.Command == diameter.AbortSession && !m.Result().OK() && s != nil {
			p.close(s) // no STR will come
		}
	case m.Application != diameter.RxApplication:
		link.conn.Send(p.identity.Answer(m, diameter.Success))
	case p.trouble == PCRFSilent:
		if s != nil {
			s.unmet = true
		}
	case m.Command == diameter.AA:
		p.authorise(link, m, s)
	case s == nil:
		p.send(link, nil, rxLatency, p.identity.Answer(m, diameter.UnknownSessionID), "", func() {})
	default:
		p.w.noteRx(link, outward, "STR", s)
		p.close(s)
		p.send(link, s, rxLatency, p.identity.Answer(m, diameter.Success), "", func() {})
	}
}

// authorise answers by who holds the address when the request arrives, however late the answer then leaves.
func (p *pcrf) authorise(link *rxLink, aar *diameter.Message, s *session) {
	w, application := p.w, diameter.AuthApplicationID.Uint32(diameter.RxApplication)
	address := networkIn(aar)
	d := w.dice.on("Rx", address.String()).nth(int(w.now() / time.Second))
	delay := d.between(rxLatency, 5*rxLatency)
	if p.trouble == PCRFSlow {
		delay = d.between(300*time.Millisecond, slowestPCRF)
	}
	holder := w.facts.holders[address]
	if s != nil {
		holder = s.phone
	}
	known := s != nil || p.knows(address)
	switch {
	case s == nil && aar.Has(diameter.RxRequestType, updateRequest):
		p.send(link, nil, delay, p.identity.Answer(aar, diameter.UnknownSessionID), "AAA 5002 "+address.String(), func() {})
		return
	case holder == nil || holder.agent.gone || !known:
		if s != nil {
			s.unmet = true
		}
		refusal := p.identity.ExperimentalAnswer(aar, diameter.IPCANSessionNotAvailable).Add(application)
		p.send(link, s, delay, refusal, "AAA 5065 "+address.String(), func() {
			if s == nil && p.refusesLast() {
				holder.confirmAbort(link.life)
			}
		})
		return
	case s == nil:
		s = &session{id: aar.Text(diameter.SessionID), nth: len(holder.sessions) + 1, pcrf: p, phone: holder, opener: link.life, during: span{w.now(), forever}}
		p.sessions[s.id], holder.sessions = s, append(holder.sessions, s)
	}
	s.link = link
	label := "AAR"
	if flows := flowsIn(aar); flows != "" {
		s.media, label = append(s.media, mediaRequest{w.now(), flows}), "AAR with media"
	}
	w.noteRx(link, outward, label, s)
	aaa := p.identity.Answer(aar, diameter.Success).Add(application)
	if w.setup.Nameless || !aar.Has(diameter.AFRequestedData, diameter.EPCLevelIdentities) {
		p.send(link, s, delay, aaa, "AAA", func() {})
		return
	}
	p.send(link, s, delay, aaa.Add(p.identities(holder.subscriber)...), "AAA names "+holder.subscriber.name, func() {
		w.sawIf(p.index > 0 && !w.setup.SplitPCRFs, namedByStandby)
		w.sawIf(p.index > 0 && w.setup.SplitPCRFs, namedAfterRefusal)
		holder.named(link.life)
	})
}

// refusesLast reports whether a node that has this PCRF's refusal has had every other's.
func (p *pcrf) refusesLast() bool {
	w := p.w
	return len(w.pcrfs) == 1 || p.index == len(w.pcrfs)-1 && !w.facts.troubled(span{w.now() - rxPatience - rxRetry, w.now()}, pcrfTroubles...)
}

func networkIn(aar *diameter.Message) netip.Addr {
	bytes := aar.Text(diameter.FramedIPAddress)
	if prefix := aar.Text(diameter.FramedIPv6Prefix); prefix != "" {
		bytes = prefix[2:] // after its length
	}
	address, _ := netip.AddrFromSlice([]byte(bytes))
	return networkOf(address)
}

// isFor reports whether some flow ends at a port of a phone.
func isFor(flows string, p *phone, port int) bool {
	for rest := range strings.SplitSeq(flows, " to ") {
		host, rest, _ := strings.Cut(rest, " ")
		address, _ := netip.ParseAddr(host)
		if networkOf(address) == p.agent.network && strings.HasPrefix(rest+" ", fmt.Sprint(port, " ")) {
			return true
		}
	}
	return false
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

// release aborts the sessions of a phone that has detached.
func (p *phone) release() {
	for _, s := range p.sessions {
		s.pcrf.abort(s, bearerReleased)
	}
}

// abortCalls aborts the sessions that have media. The phone stays attached.
func (p *phone) abortCalls(cause uint32) {
	w := p.agent.w
	for _, s := range p.sessions {
		if len(s.media) > 0 && s.during.to == forever {
			w.saw(sessionAborted)
			p.aborts = append(p.aborts, w.now())
			s.pcrf.abort(s, cause)
		}
	}
}

// abort forgets a session whose node it cannot reach. Otherwise it waits for the STR.
func (p *pcrf) abort(s *session, cause uint32) {
	if s.during.to != forever || s.aborted {
		return
	}
	i := slices.IndexFunc(p.links, func(link *rxLink) bool { return !link.closed && link.life.host == s.link.life.host })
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
	p.send(link, s, rxLatency, asr, "ASR", func() {
		if s.phone.agent.gone && link == s.link && s.during.to == forever {
			s.phone.abortedAt(link.life, len(s.media) > 0 || s.unmet)
		}
	})
}
