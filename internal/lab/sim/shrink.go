package sim

import (
	"fmt"
	"slices"
	"strings"
)

const (
	// maxReplays bounds the search for a shorter history.
	maxReplays = 400
	// maxTraces bounds the attempts to draw a failure that depends on the order of two goroutines.
	maxTraces = 50
)

// Explain shrinks a plan that has a violation, and returns what a person needs to find its cause.
func (s Simulator) Explain(plan Plan, v Violation) string {
	short := shrink(plan, v.Call, func(p Plan) bool { return slices.ContainsFunc(s.Play(p).Violations, v.recurs) })
	result := s.Trace(short)
	for tries := 1; tries < maxTraces && !slices.ContainsFunc(result.Violations, v.recurs); tries++ {
		result = s.Trace(short)
	}
	var b strings.Builder
	fmt.Fprintf(&b, "Seed %d breaks %s\nReplay it with: ./test/simulate seed %[1]d\n\n", plan.Seed, v)
	fmt.Fprintf(&b, "%d of its %d steps are enough, with %+v\n\n%s\n", len(short.Steps), len(plan.Steps), short.Setup, result.Ladder())
	for _, again := range slices.Compact(result.Violations) {
		fmt.Fprintln(&b, again)
	}
	return b.String()
}

func (v Violation) recurs(o Violation) bool { return o.Breach == v.Breach && o.Call == v.Call }

// shrink returns a plan that still fails, and from which no single step can be deleted unless the replays ran out.
func shrink(plan Plan, callID string, fails func(Plan) bool) Plan {
	replays := 0
	try := func(candidate Plan) bool {
		replays++
		kept := replays <= maxReplays && fails(candidate)
		if kept {
			plan = candidate
		}
		return kept
	}
	deleteSteps := func(size int) {
		for end := len(plan.Steps); end > 0; end -= size {
			candidate := plan
			candidate.Steps = slices.Concat(plan.Steps[:max(0, end-size)], plan.Steps[end:])
			try(candidate)
		}
	}
	for _, guess := range guesses(plan, callID) {
		if try(guess) {
			break
		}
	}
	// Most steps are of subscribers who have no part in it, so those go first, by whole subscribers.
	for size := subscriberPool / 2; size >= 1; size /= 2 {
		for first := 0; first < subscriberPool; first += size {
			candidate := plan
			candidate.Steps = slices.DeleteFunc(slices.Clone(plan.Steps), func(s Step) bool {
				return subjectOf(s.Action) == aSubscriber && first <= s.Who && s.Who < first+size
			})
			if len(candidate.Steps) < len(plan.Steps) {
				try(candidate)
			}
		}
	}
	for size := len(plan.Steps) / 2; size > 1; size /= 2 {
		deleteSteps(size)
	}
	for _, calm := range []func(*Setup){
		func(s *Setup) { s.Loss = false }, func(s *Setup) { s.Duplication = false }, func(s *Setup) { s.Jitter = false },
		func(s *Setup) { s.Skew = 0 },
	} {
		candidate := plan
		calm(&candidate.Setup)
		try(candidate)
	}
	for before := 0; before != len(plan.Steps); {
		before = len(plan.Steps)
		deleteSteps(1)
	}
	for i := range plan.Steps {
		if turns := plan.Steps[i].Script.Turns; len(turns) > 1 {
			candidate := plan
			candidate.Steps = slices.Clone(plan.Steps)
			candidate.Steps[i].Script.Turns = turns[len(turns)-1:]
			try(candidate)
		}
	}
	return plan
}

// guesses returns the plan with a call's subscriber alone, and then with those who share an address with it.
func guesses(plan Plan, callID string) []Plan {
	i := slices.IndexFunc(plan.Steps, func(s Step) bool { return s.callID() == callID })
	if i < 0 {
		return nil
	}
	who := plan.Steps[i].Who
	addresses, neighbours := map[int]bool{}, map[int]bool{}
	for _, s := range plan.Steps[:i] {
		addresses[s.Address] = addresses[s.Address] || s.Action == Attach && s.Who == who
	}
	for _, s := range plan.Steps {
		neighbours[s.Who] = neighbours[s.Who] || s.Action == Attach && addresses[s.Address]
	}
	keeping := func(kept func(who int) bool) Plan {
		guess := plan
		guess.Steps = slices.DeleteFunc(slices.Clone(plan.Steps), func(s Step) bool { return subjectOf(s.Action) == aSubscriber && !kept(s.Who) })
		return guess
	}
	return []Plan{keeping(func(other int) bool { return other == who }), keeping(func(other int) bool { return neighbours[other] })}
}
