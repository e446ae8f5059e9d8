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

// pcrf is a PCRF or a PCF. It knows the truth about addresses, and notes when it has told a node.
type pcrf struct {
	w        *world
	index    int
	identity diameter.Node
	trouble  Action
	backAt   time.Duration
	links    []*policyLink
	sessions map[string]*session
	requests uint32
	created  int // numbers the sessions of a PCF
}

type policyLink struct {
	pcrf   *pcrf
	life   *life
	closed bool
	drop   func()
	conn   *diameter.Conn // nil on N5
	local  net.Addr
}

// session is an Rx or an N5 session.
type session struct {
	id        string
	nth       int // of its phone
	pcrf      *pcrf
	phone     *phone
	opener    *life
	link      *policyLink // of its latest request
	during    span
	notifyURI string
	media     []mediaRequest
	busy      time.Duration // until its last message has been sent
	// aborted is set once the PCRF has asked for its end.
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

func (p *pcrf) isPCF() bool {
	return p.w.setup.Policy == N5Alone || p.w.setup.Policy != RxAlone && p.index == 1
}

func (p *pcrf) knows(network netip.Addr) bool {
	return !p.w.setup.SplitPCRFs || p.w.dice.on("PCRF", network.String()).below(len(p.w.pcrfs)) == p.index
}

// dial waits until the PCRF can be reached, and returns what accept makes of the link.
func dial[T any](ctx context.Context, l *life, peer string, accept func(*policyLink) T) (conn T, err error) {
	w, accepted := l.w, make(chan T, 1)
	p := w.pcrfs[slices.IndexFunc(w.pcrfs, func(p *pcrf) bool { return strings.Contains(peer, p.host()) })]
	w.post(l.name+" "+p.host(), func() {
		w.after(max(p.backAt-w.now(), rxLatency), func() {
			if ctx.Err() == nil && l.alive() {
				link := &policyLink{pcrf: p, life: l}
				p.links = append(p.links, link)
				accepted <- accept(link)
			}
		})
	})
	select {
	case conn = <-accepted:
		return conn, nil
	case <-ctx.Done():
		return conn, ctx.Err()
	case <-l.over:
		return conn, net.ErrClosed
	}
}

// dropLinks ends those of one node, or with nil all.
func (p *pcrf) dropLinks(of *life) {
	for _, link := range p.links {
		if of == nil || link.life == of {
			link.closed = true
			link.drop()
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
		if w.setup.CountsAgain {
			p.created = 0
		}
	}
	w.after(step.For, func() {
		w.noteText(pcrfName(p.index) + " is well")
		p.trouble = ""
	})
}

func (p *pcrf) close(s *session) {
	s.during.to = min(s.during.to, p.w.now())
	if p.sessions[s.id] == s {
		delete(p.sessions, s.id)
	}
}

// send keeps the messages of one session in order. deliver hands one to the node.
func (p *pcrf) send(link *policyLink, s *session, delay time.Duration, label string, deliver func()) {
	w := p.w
	if s != nil {
		s.busy = max(s.busy, w.now()+delay)
		delay = s.busy - w.now()
	}
	w.after(delay, func() {
		if !link.closed {
			w.notePolicy(link, inward, label, s)
			deliver()
		}
	})
}

// question is a request that opens or modifies a session, by Rx or by N5.
type question struct {
	name      string // in a ladder
	id        string // that a new session gets
	address   netip.Addr
	flows     string
	asksWho   bool
	notifyURI string
	// Each of these hands an answer to the node. who is nil if it names nobody.
	accept func(s *session, who *subscriber)
	refuse func()
}

func (p *pcrf) delay(address netip.Addr) time.Duration {
	d := p.w.dice.on("Rx", address.String()).nth(int(p.w.now() / time.Second))
	if p.trouble == PCRFSlow {
		return d.between(300*time.Millisecond, slowestPCRF)
	}
	return d.between(rxLatency, 5*rxLatency)
}

// authorise answers by who holds the address when the request arrives, however late the answer then leaves.
func (p *pcrf) authorise(link *policyLink, q question, s *session) {
	w, delay := p.w, p.delay(q.address)
	holder := w.facts.holders[q.address]
	if s != nil {
		holder = s.phone
	}
	switch {
	case holder == nil || holder.agent.gone || s == nil && !p.knows(q.address):
		if s != nil {
			s.unmet = true
		}
		p.send(link, s, delay, "nobody has "+q.address.String(), func() {
			q.refuse()
			if s == nil && p.refusesLast() {
				holder.confirmAbort(link.life)
			}
		})
		return
	case s == nil:
		s = &session{id: q.id, nth: len(holder.sessions) + 1, pcrf: p, phone: holder, opener: link.life, notifyURI: q.notifyURI, during: span{w.now(), forever}}
		p.sessions[s.id], holder.sessions = s, append(holder.sessions, s)
	}
	s.link = link
	if q.flows != "" {
		s.media, q.name = append(s.media, mediaRequest{w.now(), q.flows}), q.name+" with media"
	}
	w.notePolicy(link, outward, q.name, s)
	if w.setup.Nameless || !q.asksWho {
		p.send(link, s, delay, "accepts", func() { q.accept(s, nil) })
		return
	}
	p.send(link, s, delay, "names "+holder.subscriber.name, func() {
		q.accept(s, holder.subscriber)
		w.sawIf(p.index > 0 && !w.setup.SplitPCRFs, namedByStandby)
		w.sawIf(p.index > 0 && w.setup.SplitPCRFs, namedAfterRefusal)
		w.sawIf(p.isPCF(), namedOverN5)
		w.sawIf(w.setup.Policy == BothAtOnce, namedInARace)
		holder.named(link.life)
	})
}

// refusesLast reports whether a node that has this PCRF's refusal has had every other's.
func (p *pcrf) refusesLast() bool {
	w := p.w
	return len(w.pcrfs) == 1 || w.setup.Policy != RxAlone || p.index == len(w.pcrfs)-1 && !w.facts.troubled(span{w.now() - rxPatience - rxRetry, w.now()}, pcrfTroubles...)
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

// abort ends a session if its node cannot be reached. Otherwise it waits for the node to do so.
func (p *pcrf) abort(s *session, cause uint32) {
	switch {
	case s.during.to != forever || s.aborted:
	case p.isPCF():
		p.terminate(s, cause)
	default:
		p.sendASR(s, cause)
	}
}
