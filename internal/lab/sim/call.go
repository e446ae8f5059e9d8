package sim

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

const (
	// foreignField is in every message, and is nothing of the node's.
	foreignField    = `X-Vendor: "as  it came" ;a=B`
	callerTag       = "caller"
	sessionInterval = 90 * time.Second
	// patience is how long a caller lets it ring.
	patience = 60 * time.Second
)

// call plays a script at both ends of an INVITE.
type call struct {
	w      *world
	id     string
	step   Step
	cseq   int // shared by all its legs, so that a number names one request
	invite *client
	caller *leg   // of the first answer
	legs   []*leg // of both ends, and of every answer

	exchanges []*exchange

	cancelWanted bool
	cancel       *client
	abandoned    bool // it rang for longer than any script lets it
}

func (w *world) newCall(step Step) *call {
	c := &call{w: w, id: step.callID(), step: step, cseq: 1}
	w.facts.calls[c.id], w.facts.callsInOrder = c, append(w.facts.callsInOrder, c)
	return c
}

func (c *call) nextCSeq() int {
	c.cseq++
	return c.cseq
}

// firstPort is the phone's media port. It names the call in what the PCRF is asked for.
func (c *call) firstPort() int { return 2000 + 16*c.step.ID }

func (c *call) sessionTimer() []string {
	if !c.step.Script.SessionTimer {
		return nil
	}
	return []string{fmt.Sprintf("Session-Expires: %d;refresher=uac", sessionInterval/time.Second)}
}

func sdp(a *agent, port, version int, direction string) string {
	if a.phone == nil {
		port = 60000
	}
	address := "IP4 " + a.address.String()
	if a.address.Is6() {
		address = "IP6 " + a.address.String()
	}
	return fmt.Sprintf("v=0\r\no=- 1 %d IN %s\r\ns=-\r\nc=IN %[2]s\r\nt=0 0\r\nm=audio %d RTP/AVP 8\r\na=%s\r\n", version, address, port, direction)
}

const sdpType = "Content-Type: application/sdp"

// place sends the INVITE.
func (c *call) place(a *agent, d draft) *exchange {
	script, contentType := c.step.Script, sdpType
	d.method, d.callID, d.cseq, d.body = "INVITE", c.id, 1, sdp(a, c.firstPort(), 1, "sendrecv")
	if script.Large {
		contentType = "Content-Type: multipart/mixed;boundary=b"
		d.body = "--b\r\n" + sdpType + "\r\n\r\n" + d.body + "\r\n--b\r\nContent-Type: application/octet-stream\r\n\r\n" + strings.Repeat("\x00\xff\n ", 200) + "\r\n--b--\r\n"
	}
	d.lines = slices.Concat(d.lines, c.sessionTimer(), []string{"Supported: 100rel", contentType})
	c.invite = a.request(d, c.hear)
	if script.CancelAfter > 0 {
		a.after(script.CancelAfter, c.stopRinging)
	}
	a.after(patience, func() {
		c.abandoned = !c.invite.finished
		c.stopRinging()
	})
	a.after(patience+timeout, c.invite.giveUp)
	return c.invite.exchange
}

// stopRinging waits for a provisional response, as RFC 3261 9.1 asks.
func (c *call) stopRinging() {
	invite := c.invite
	c.cancelWanted = !invite.finished
	if c.cancelWanted && invite.proceeding && c.cancel == nil {
		c.cancel = invite.agent.begin(invite.request.onSameBranch("CANCEL", invite.request.get("To")), invite.way, func(*sip) {})
	}
}

func (c *call) hear(response *sip) {
	if c.invite.finished {
		c.endEarlyDialogs()
	}
	switch {
	case response == nil:
	case response.status < 200 && c.cancelWanted:
		c.stopRinging()
	case response.status == 183:
		c.progressed(response)
	case response.succeeded():
		c.answered(response)
	}
	if a := c.invite.agent; c.invite.finished && c.invite.way.byTCP && !a.sendsByTCP {
		a.phone.releaseConnection()
	}
}

// answered acknowledges every answer, and hangs up on all but the first (RFC 3261 13.2.2.4).
func (c *call) answered(response *sip) {
	a := c.invite.agent
	if i := slices.IndexFunc(c.legs, func(l *leg) bool { return !l.early && l.peerTag == response.toTag }); i >= 0 {
		c.legs[i].acknowledge(1)
		return
	}
	l := c.callerLeg(response)
	l.succeed()
	l.acknowledge(1)
	if c.caller != nil || c.cancelWanted || c.invite.exchange.final != response {
		l.hangUp()
		return
	}
	c.caller = l
	a.after(c.step.Script.length()+2*timeout, l.hangUp)
	c.play(c.step.Script.Turns)
}

// ring plays the callee.
func (c *call) ring(s *server, ownRoute []string) {
	a, script := s.agent, c.step.Script
	echoed := listField("Record-Route", slices.Concat(ownRoute, s.request.list("Record-Route")))
	early := a.user
	if a.phone == nil {
		early = "queue" // a call taker answers, with a Contact of its own
	}
	if script.Reliable {
		c.progress(s, early, echoed)
	} else {
		s.respond(180, "", append(echoed, "Contact: <"+a.contactURI(early, s.latest.association != nil)+">")...)
	}
	var answer func()
	answer = func() {
		if !s.finished && s.early.preparing() {
			a.after(100*time.Millisecond, answer)
			return
		}
		if s.finished || script.Answer != 200 {
			s.respond(script.Answer, "")
			return
		}
		l := c.calleeLeg(s)
		l.succeed()
		l.accept(s, echoed...)
		// Whatever becomes of its peer, each end hangs up some time.
		a.after(script.length()+2*timeout, l.hangUp)
	}
	a.after(script.Ring, answer)
}

// play takes the turns one after another, so that no two offers cross.
func (c *call) play(turns []Turn) {
	turn := turns[0]
	c.w.after(turn.After, func() {
		l := c.caller
		byCore := turn.Kind == Transfer || turn.Kind == Refer
		if turn.ByCallee && !byCore || byCore && l.agent.phone != nil {
			l = l.peer()
		}
		if !l.up() {
			c.caller.hangUp()
			c.caller.peer().hangUp()
			return
		}
		c.w.sampleBearer(c)
		next := func() { c.play(turns[1:]) }
		switch turn.Kind {
		case HangUp:
			l.hangUp()
		case Refer:
			l.refer(func() { l.refreshIfDue(next) })
		default:
			l.take(turn.Kind, next)
		}
	})
}

// phoneLeg returns the phone's end of the dialog that plays the script, or nil.
func (c *call) phoneLeg() *leg {
	if c.caller == nil || c.caller.agent.phone != nil {
		return c.caller
	}
	return c.caller.peer()
}

func (c *call) ordinary() bool { return c.step.Action == CallOrdinary || c.step.Action == ReceiveCall }
