package relay

import (
	"errors"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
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

func (t track) launch(hop Hop) *runner {
	b := &branch{relay: t.relay, runner: runner{hop: hop}}
	t.relay.add(b)
	b.send()
	return &b.runner
}

func (r *Relay) add(b *branch) {
	r.branches = append(r.branches, b)
	if b.runner.hop.Flow.Side == transport.Access && r.vias == nil {
		r.vias = slices.Collect(r.request.Values(message.Via))
	}
}

func (t track) branchOf(runner *runner) *branch {
	branches := t.relay.branches
	return branches[slices.IndexFunc(branches, func(b *branch) bool { return &b.runner == runner })]
}

func (t track) pause(b *runner)                     { t.branchOf(b).pause() }
func (t track) resume(b *runner)                    { t.branchOf(b).resume() }
func (t track) abandon(b *runner, reasons []string) { t.branchOf(b).abandon(reasons) }
func (t track) passOver(b *runner, cause error)     { t.branchOf(b).passOver(cause) }

func (t track) search() {
	r := t.relay
	r.more(func(plan Plan) {
		r.Step(func() {
			r.more = plan.More
			r.race.found(plan.Hops, plan.More != nil)
		})
	})
}

func (t track) giveUp(cause error) {
	r := t.relay
	switch {
	case errors.Is(cause, errCancelled):
		r.Answer(r.Reply(message.RequestTerminated))
	case r.fallback != nil:
		r.Answer(r.fallback.from.passUp(r.fallback.response))
	default:
		r.Answer(r.Procedure.Exhausted(cause))
	}
}
