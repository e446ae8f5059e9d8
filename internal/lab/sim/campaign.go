package sim

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"time"
)

const (
	// enoughSeeds is how many fresh seeds bring about every situation, short of a freak.
	enoughSeeds = 200
	// longestSeed is some hundred times what one takes.
	longestSeed = 3 * time.Minute
)

// Campaign plays seeds one after another, and fails the test at a violation.
type Campaign struct {
	// Survey lists one violation of each kind for every seed, instead of explaining the first and stopping.
	Survey bool
	// Only, if set, chooses the violation to explain by a part of its text.
	Only string

	simulator     Simulator
	out           io.Writer
	tally         Tally
	seeds, failed int
}

// NewCampaign returns one that reports to out.
func NewCampaign(s Simulator, out io.Writer) *Campaign {
	return &Campaign{simulator: s, out: out, tally: newTally()}
}

// GoesOn reports whether another seed should be played.
func (c *Campaign) GoesOn() bool { return c.failed == 0 || c.Survey }

// Play plays one seed.
func (c *Campaign) Play(seed uint64) {
	plan := Generate(seed)
	// Nodes that keep each other busy at one instant would stop the fake clock for ever.
	stuck := time.AfterFunc(longestSeed, func() { panic(fmt.Sprintf("seed %d never comes to rest", seed)) })
	result := c.simulator.Play(plan)
	stuck.Stop()
	c.seeds++
	c.tally.add(result.Tally)
	if len(result.Violations) == 0 {
		return
	}
	c.failed++
	if c.Survey {
		c.list(seed, result.Violations)
	} else {
		chosen := slices.IndexFunc(result.Violations, func(v Violation) bool { return strings.Contains(v.String(), c.Only) })
		_, _ = io.WriteString(c.out, c.simulator.Explain(plan, result.Violations[max(chosen, 0)]))
	}
	c.simulator.T.Fail()
}

func (c *Campaign) list(seed uint64, violations []Violation) {
	listed := map[Breach]bool{}
	for _, v := range violations {
		if !listed[v.Breach] {
			_, _ = fmt.Fprintf(c.out, "seed %d: %s\n", seed, v)
		}
		listed[v.Breach] = true
	}
}

// RequireVariety fails the test for each situation that no seed has brought about.
func (c *Campaign) RequireVariety() {
	for _, s := range c.tally.missing() {
		_, _ = fmt.Fprintln(c.out, "This situation never arose:", s)
		c.simulator.T.Fail()
	}
}

// ExpectVariety is RequireVariety, if there were enough seeds to ask that of chance.
func (c *Campaign) ExpectVariety() {
	if c.seeds >= enoughSeeds {
		c.RequireVariety()
	}
}

// Summary ends with a line that counts the calls.
func (c *Campaign) Summary() string {
	excused := 0
	for _, n := range c.tally.excused {
		excused += n
	}
	return fmt.Sprintf("%s%d emergency calls in %d seeds; %d of the seeds failed; %d breaches were excused; %d situations never arose\n",
		c.tally, c.tally.situations[emergencyCall], c.seeds, c.failed, excused, len(c.tally.missing()))
}
