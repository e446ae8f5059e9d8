package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/sip/transport"
)

// The PSAPs that a node may choose itself are numbered after the E-CSCFs: one for each area, and the default.
const (
	firstPSAP   = 2
	areas       = 2
	defaultPSAP = firstPSAP + areas
)

// ecscf is an E-CSCF and the PSAP behind it, or a PSAP alone. Its death costs the calls that ring, and not the PSAP's dialogs.
type ecscf struct {
	index int
	// sites are its two addresses. DNS leads to the first.
	sites   [2]*agent
	retired *agent // the site that takes no more calls, if any
	moves   int
}

func ecscfName(i int) string {
	if i >= firstPSAP {
		return fmt.Sprint("PSAP", i-firstPSAP+1)
	}
	return fmt.Sprint("E-CSCF", i+1)
}

// nextHops returns the numbers of the E-CSCFs and PSAPs.
func (s Setup) nextHops() []int {
	hops := []int{0, 1}[:s.ECSCFs]
	if s.PSAPs {
		hops = append(hops, firstPSAP, firstPSAP+1, defaultPSAP)
	}
	return hops
}

func (w *world) newECSCF(index int) *ecscf {
	e, name := &ecscf{index: index}, ecscfName(index)
	e.sites[0] = w.newAgent(name, transport.Core, coreAddress(2+index), e.serve)
	e.sites[1] = w.newAgent(name+"'", transport.Core, coreAddress(16+index), e.serve)
	for _, a := range e.sites {
		a.listensOnTCP, a.ecscf = true, e
	}
	w.dns.publish(name, e.sites[0])
	return e
}

func (w *world) ecscf(index int) *ecscf {
	return w.ecscfs[slices.IndexFunc(w.ecscfs, func(e *ecscf) bool { return e.index == index })]
}

func (e *ecscf) isPSAP() bool { return e.index >= firstPSAP }

// uri is as the nodes are configured with it.
func (e *ecscf) uri() string {
	if a := e.sites[0]; !a.w.setup.Names {
		return "sip:" + a.listener().String()
	}
	return "sip:" + hostOf(ecscfName(e.index))
}

func (e *ecscf) serve(s *server) {
	a := s.agent
	c := a.w.facts.calls[s.request.callID]
	switch {
	case a.trouble == ECSCFRefuses || a == e.retired:
		s.respond(503, "")
	case s.request.method != "INVITE":
		s.respond(200, "")
	case !a.w.setup.RecordRoute:
		c.ring(s, nil)
	case a.w.setup.Names:
		c.ring(s, []string{fmt.Sprintf("<sip:%s:%d;lr>", a.host(), a.port)})
	default:
		c.ring(s, []string{"<sip:" + a.listener().String() + ";lr>"})
	}
}

func (e *ecscf) suffer(step Step) {
	w := e.sites[0].w
	if step.Action == ECSCFMoves {
		e.move()
		return
	}
	for _, a := range e.sites {
		a.trouble = step.Action
		if step.Action == ECSCFDead {
			a.forget()
			a.closeConnections()
		}
	}
	w.after(step.For, func() {
		w.noteText(ecscfName(e.index) + " is well")
		for _, a := range e.sites {
			a.trouble = ""
			if step.Action == ECSCFHangs {
				a.closeConnections()
			}
		}
	})
}

// move changes its SRV record. The old site keeps its dialogs, and takes calls until DNS has been able to tell every node.
func (e *ecscf) move() {
	const notice = dnsRefresh + dnsPatience
	w := e.sites[0].w
	e.sites[0], e.sites[1], e.retired = e.sites[1], e.sites[0], nil
	e.moves++
	w.dns.publish(ecscfName(e.index), e.sites[0])
	moves := e.moves
	var retire func()
	retire = func() {
		switch {
		case e.moves != moves:
		case w.facts.troubled(span{w.now() - notice, w.now()}, dnsTroubles...):
			w.after(time.Second, retire)
		default:
			w.noteText(e.sites[1].name + " takes no more calls")
			e.retired = e.sites[1]
		}
	}
	w.after(notice, retire)
}
