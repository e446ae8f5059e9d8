package sim

import (
	"reflect"
	"slices"
	"testing"
)

func TestSeedDecidesThePlan(t *testing.T) {
	if !reflect.DeepEqual(Generate(7), Generate(7)) {
		t.Error("one seed gave two plans")
	}
	if reflect.DeepEqual(Generate(7).Steps, Generate(8).Steps) {
		t.Error("two seeds gave the same steps")
	}
}

func TestShrinkKeepsOnlyWhatTheFailureNeeds(t *testing.T) {
	plan := Generate(7)
	plan.Setup.Loss, plan.Setup.Jitter = true, true
	needed := []Step{plan.Steps[3], plan.Steps[150], plan.Steps[300]}
	ids := func(steps []Step) (all []int) {
		for _, s := range steps {
			all = append(all, s.ID)
		}
		return all
	}
	fails := func(p Plan) bool {
		present := ids(p.Steps)
		return p.Setup.Loss && !slices.ContainsFunc(needed, func(s Step) bool { return !slices.Contains(present, s.ID) })
	}
	short := shrink(plan, needed[2].callID(), fails)
	if !slices.Equal(ids(short.Steps), ids(needed)) || !short.Setup.Loss || short.Setup.Jitter {
		t.Errorf("steps %v are left, with %+v; want %v and loss alone", ids(short.Steps), short.Setup, ids(needed))
	}
}
