package relay

import (
	"errors"
	"time"

	"github.com/pcscf/pcscf/internal/sip/message"
)

// track is a Relay as the course of its race.
type track struct{ relay *Relay }

func (t track) now() time.Duration { return t.relay.forwarder.shard.Timers.Now() }

func (t track) setAlarm(after time.Duration) {
	t.relay.forwarder.shard.Timers.Set(&t.relay.alarm, after, t)
}

func (t track) stopAlarm() { t.relay.forwarder.shard.Timers.Stop(&t.relay.alarm) }

// Fire implements timer.Handler.
func (t track) Fire() { t.relay.Step(t.relay.race.alarm) }

func (t track) newRunner(hop Hop) *runner { return &t.relay.newBranch(hop).runner }

func (track) send(b *runner)                      { b.branch.send() }
func (track) pause(b *runner)                     { b.branch.pause() }
func (track) resume(b *runner)                    { b.branch.resume() }
func (track) abandon(b *runner, reasons []string) { b.branch.abandon(reasons) }
func (track) passOver(b *runner, cause error)     { b.branch.passOver(cause) }

func (t track) search() {
	r := t.relay
	r.more(func(plan Plan) {
		r.Step(func() {
			r.more = plan.More
			r.race.found(plan)
		})
	})
}

func (t track) giveUp(cause error) {
	r := t.relay
	switch {
	case errors.Is(cause, errCancelled):
		r.Answer(r.Reply(message.RequestTerminated))
	case r.race.held != nil:
		b := r.race.held.branch
		r.Answer(b.passUp(b.refusal))
	default:
		r.Answer(r.Procedure.Exhausted(cause))
	}
}
