package sim

import (
	"fmt"
	"strings"
	"time"
)

// direction is as a node sees it.
type direction uint8

const (
	inward direction = iota
	outward
)

// rung is a line of a ladder: a message, or without a party an event.
type rung struct {
	at        time.Duration
	party     string
	node      string
	direction direction
	label     string
}

func (w *world) noteText(text string) {
	if w.tracing {
		w.ladder = append(w.ladder, rung{at: w.now(), label: text})
	}
}

func (w *world) noteStep(step Step) {
	if w.tracing {
		w.noteText(step.String())
	}
}

// noteMessage leaves out the probes, which would drown the rest. l is nil if no node got the message.
func (w *world) noteMessage(l *life, party string, m *sip, d direction, fate string) {
	if !w.tracing || m.method == "OPTIONS" {
		return
	}
	r := rung{w.now(), party, "", d, fmt.Sprintf("%s %s/%d", m.label(), m.story(), m.cseq)}
	if l != nil {
		r.node = l.name
	}
	if fate != "udp" {
		r.label += " (" + fate + ")"
	}
	if m.isRequest() && d == outward && m.toTag == "" {
		for _, uri := range m.asserted()[:min(1, len(m.asserted()))] {
			if isTemporary(uri) {
				uri = "sip:sos…"
			}
			r.label += " " + strings.TrimSuffix(uri, "@"+homeDomain)
		}
	}
	w.ladder = append(w.ladder, r)
}

func (w *world) notePolicy(link *policyLink, d direction, label string, s *session) {
	if !w.tracing || label == "" {
		return
	}
	if s != nil {
		label += fmt.Sprintf(" %s#%d", s.phone.agent.network, s.nth)
	}
	w.ladder = append(w.ladder, rung{w.now(), pcrfName(link.pcrf.index), link.life.name, d, label})
}

// Ladder draws a traced history, with the phones on the left, the nodes in the middle and the core on the right.
// It shows a message twice at most, however often that is repeated.
func (r Result) Ladder() string {
	const left, right = 36, 44
	var b strings.Builder
	arrow := func(label string, width int, rightward bool) string {
		shaft := "─ " + label + " " + strings.Repeat("─", max(1, width-4-len([]rune(label))))
		if rightward {
			return shaft + "▶"
		}
		return "◀" + shaft
	}
	copies := map[rung]int{}
	for _, g := range r.ladder {
		same := g
		same.at = 0
		copies[same]++
		if g.party != "" && !strings.HasPrefix(g.party, "PCRF") && copies[same] > 2 {
			continue
		}
		fmt.Fprintf(&b, "%8.3f ", g.at.Seconds())
		switch {
		case g.party == "":
			fmt.Fprintf(&b, "* %s\n", g.label)
		case strings.HasPrefix(g.party, "phone") || strings.HasPrefix(g.party, "127.") || strings.HasPrefix(g.party, "2001:"):
			fmt.Fprintf(&b, "%10s %s %s\n", g.party, arrow(g.label, left, g.direction == inward), g.node)
		default:
			fmt.Fprintf(&b, "%*s %-3s %s %s\n", 11+left, "", g.node, arrow(g.label, right, g.direction == outward), g.party)
		}
	}
	return b.String()
}
