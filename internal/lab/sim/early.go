package sim

import (
	"slices"
	"time"
)

// This file is the early dialog of a call with reliable provisional responses (RFC 3262, RFC 3311).

// earlyPatience is how long a callee waits for the caller to finish its early dialog, before it answers all the same.
const earlyPatience = 12 * time.Second

// progress sends the answer to the offer in a 183, until that has had its PRACK.
func (c *call) progress(s *server, user string, echoed []string) {
	l := c.calleeLeg(s)
	l.early, l.user = true, user
	s.early = l
	s.respond(183, l.describe("sendrecv"), slices.Concat(echoed, []string{"Require: 100rel", "RSeq: 1", l.contact(), sdpType})...)
	s.agent.repeat(t2, func() bool { return !l.pracked && !s.finished }, s.resend)
}

// progressed acknowledges a 183, and may then offer other media.
func (c *call) progressed(response *sip) {
	if slices.ContainsFunc(c.legs, func(l *leg) bool { return l.early && l.peerTag == response.toTag }) {
		return
	}
	l := c.callerLeg(response)
	l.early = true
	d := l.draft("PRACK", c.nextCSeq())
	d.lines = append(d.lines, "RAck: 1 1 INVITE")
	l.request(d, onFinal(func(answer *sip) {
		l.failed = answer == nil || !answer.succeeded()
		if l.failed || !c.step.Script.EarlyUpdate || !l.up() {
			l.ready = true
			return
		}
		l.take(EarlyMedia, func() { l.ready = true })
	}))
}

// preparing reports whether the caller is still busy with the early dialog of a callee's leg, which may be nil.
func (l *leg) preparing() bool {
	return l != nil && (l.peer() == nil || !l.peer().ready) && l.call.w.now() < l.during.from+earlyPatience
}

// succeed carries an early dialog's media into the confirmed one. Unless it ran its course, that is in doubt.
func (l *leg) succeed() {
	for _, early := range l.call.legs {
		if early.early && early.tag == l.tag && early.peerTag == l.peerTag {
			l.port, l.version = early.port, early.version
		}
	}
	if l.call.step.Script.Reliable && l.tag == callerTag {
		l.failed = !slices.ContainsFunc(l.call.legs, func(early *leg) bool { return early.peerTag == l.peerTag && early.ready && !early.failed })
	}
}

// endEarlyDialogs is the caller's, at the final response.
func (c *call) endEarlyDialogs() {
	for _, l := range c.legs {
		if l.early && l.tag == callerTag {
			l.end()
		}
	}
}
