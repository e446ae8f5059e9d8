package admin

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/ops/callrecord"
)

// RecentWindow is the time over which a status counts attempts.
const RecentWindow = 15 * time.Minute

// worryingStreak unanswered calls in a row are taken for a fault.
const worryingStreak = 3

// mostNamed bounds the peers that are each a problem of their own.
const mostNamed = 5

// Problem is something that is wrong at a node.
type Problem struct {
	Text string `json:"text"`
	// Risk is set if emergency calls, their identities, their callbacks or their records may be lost by it.
	Risk bool `json:"risk"`
}

// Peers returns them all.
func (s *Status) Peers() []Peer { return slices.Concat(s.NextHops, s.RxPeers, s.N5Peers) }

// AtRisk reports whether any problem is a risk.
func (s *Status) AtRisk() bool {
	return slices.ContainsFunc(s.Problems, func(p Problem) bool { return p.Risk })
}

func (s *Status) serving(roles ...string) (configured, up bool) {
	for _, p := range s.Peers() {
		if slices.Contains(roles, p.Role) {
			configured, up = true, up || p.Up
		}
	}
	return configured, up
}

// Diagnose sets the Problems from the rest, the gravest first. choosesPSAPs says that the node needs no E-CSCF.
func (s *Status) Diagnose(recent callrecord.Tally, choosesPSAPs bool) {
	s.Answered, s.Failed, s.Problems = recent.Answered, recent.Failed, []Problem{}
	say := func(applies, risk bool, format string, args ...any) {
		if applies {
			s.Problems = append(s.Problems, Problem{fmt.Sprintf(format, args...), risk})
		}
	}
	allDown := func(roles ...string) bool {
		configured, up := s.serving(roles...)
		return configured && !up
	}
	say(allDown("E-CSCF") && !choosesPSAPs, true, "No E-CSCF answers, so emergency calls fail.")
	say(allDown("E-CSCF") && choosesPSAPs, true, "No E-CSCF answers, so emergency calls go straight to the PSAPs, and late.")
	say(s.DefaultDown, true, "The default PSAP does not answer, so a call that no other PSAP takes fails.")
	say(recent.LastLost.After(recent.LastAnswer), true, "The latest emergency call, at %s, reached no PSAP.", callrecord.TimeText(recent.LastLost))
	say(recent.Streak() >= worryingStreak, true, "None of the last %d emergency callers was answered: their calls failed, or they gave up.", recent.Streak())
	say(s.Shedding != "", true, "The node is overloaded (%s), and sheds requests.", s.Shedding)
	say(s.Draining, true, "The node is stopping.")
	say(allDown("Rx"), true, "No PCRF answers, so callers are not identified, and get no bearer.")
	for _, role := range [...]string{"PCF", "BSF", "SCP"} {
		say(allDown(role), true, "No %s answers, so callers on 5G may not be identified, and may get no bearer.", role)
	}
	_, asksAny := s.serving("PCF", "BSF", "SCP")
	say(!asksAny && slices.ContainsFunc(s.N5Peers, func(p Peer) bool { return p.Role == "NRF" }) && !allDown("PCF", "BSF", "SCP"), true, "The NRF has named no PCF, so callers on 5G are not identified.")
	say(allDown("I-CSCF"), true, "No I-CSCF answers, so home subscribers cannot register.")
	say(slices.ContainsFunc(s.Tables, func(t Table) bool { return !t.Up }), true, "Redis is down, so a callback works only at this node, and only until it restarts.")
	say(s.RecordsFailure != "", true, "Call records cannot be written since %s: %s.", callrecord.TimeText(s.RecordsFailing), s.RecordsFailure)
	say(s.RecordsDropped > 0, false, "%d lines of call records have been lost, so the welfare-check list is incomplete.", s.RecordsDropped)
	say(s.Failed > 0, false, "Emergency calls that failed in the last %.0f minutes: %d. List their callers with pcscf calls --site --unserved.", RecentWindow.Minutes(), s.Failed)
	down := 0
	for _, p := range s.Peers() {
		if !p.Up && (p.Role == "PSAP" || p.Role == "NRF" || !allDown(p.Role)) {
			down++
			say(down <= mostNamed, false, "%s %s is down.", p.Role, p.Name)
		}
		say(p.Disabled, false, "%s %s is out of service.", p.Role, p.Name)
	}
	say(down > mostNamed, false, "%d more peers are down.", down-mostNamed)
	first, _, _ := strings.Cut(s.ReloadError, "\n")
	say(first != "", false, "The configuration was rejected, and an earlier one is in force: %s", first)
	say(len(s.NeedRestart) > 0, false, "These keys wait for a restart: %s.", strings.Join(s.NeedRestart, ", "))
	s.Problems = slices.Compact(s.Problems)
}

// CheckDisable returns why a peer cannot be taken out of service, or nil.
func (s *Status) CheckDisable(name string) error {
	peers := s.Peers()
	i := slices.IndexFunc(peers, func(p Peer) bool { return p.Name == name })
	if i < 0 {
		return fmt.Errorf("no peer is named %.100q; give a name as pcscf status shows it", name)
	}
	role := peers[i].Role
	spare := slices.ContainsFunc(peers, func(p Peer) bool { return p.Role == role && p.Name != name && p.Up && !p.Disabled })
	switch {
	case role == "NRF":
		return errors.New("no call waits for an NRF, so it cannot be taken out of service")
	case role == "PSAP" && name == s.DefaultPSAP:
		return errors.New("it is the default PSAP, so some calls would have nowhere to go")
	case role != "PSAP" && !spare:
		return fmt.Errorf("no other %s peer is up and in service, so calls would have nowhere to go", role)
	}
	return nil
}
