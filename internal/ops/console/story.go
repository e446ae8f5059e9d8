package console

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/pcscf/pcscf/internal/ops/admin"
	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/internal/ops/ladder"
)

// The posts of a story and of a trace.
var (
	phonePost  = ladder.Party{Name: "Phone", Column: 14}
	nodePost   = ladder.Party{Name: "P-CSCF", Column: 44}
	policyPost = ladder.Party{Name: "PCRF/PCF", Column: 76}
	corePost   = ladder.Party{Name: "Next hops", Column: 100}
	posts      = []ladder.Party{phonePost, nodePost, policyPost, corePost}
)

// Show prints one attempt's story, from the files or, given none, from any node of the site.
func (c Console) Show(ctx context.Context, id string, files []string) error {
	if slices.Contains(files, "-") {
		return errors.New("show reads its files twice, so it cannot take standard input")
	}
	story, err := admin.FindStory(id, func(query url.Values) (callrecord.Listing, error) {
		query.Set("site", strconv.FormatBool(len(c.nodes()) == 1))
		return c.find(ctx, query, files)
	})
	s := &story.Attempt
	if s.ID == "" {
		return err
	}
	c.warnOf(callrecord.Listing{Incomplete: story.Incomplete})
	var passed []string
	for _, p := range s.PassedOver {
		passed = append(passed, p.PSAP+" ("+p.Cause+")")
	}
	rows := [][]string{
		{"Attempt", s.ID + " at " + s.Node}, {"Service", strings.TrimSpace(s.Service + " " + s.Dialled)}, {"Outcome", strings.TrimSuffix(state(*s)+": "+s.Cause, ": ")},
		{"Started", timeText(s.Started)}, {"Answered", timeText(s.Answered)}, {"Ended", timeText(s.Ended)},
		{"Reach", story.Reach}, {"IMSI", subscriberOf(s)}, {"IMEI", marked(s.IMEI)}, {"Claimed", s.Claimed}, {"Address", s.Transport + "://" + s.Address.String()},
		{"Cell", marked(s.Cell)}, {"Position", marked(callrecord.Fact{Value: s.Position, Source: "phone"})}, {"Doubt", s.PositionDoubt},
		{"Next hop", s.NextHop}, {"Routing", s.Routing}, {"Passed over", strings.Join(passed, ", ")}, {"Call-ID", s.CallID},
	}
	for _, b := range story.Callbacks {
		rows = append(rows, []string{"Callback", fmt.Sprint(timeText(b.Started), " from ", b.From, ": ", b.Outcome, " ", b.Status)})
	}
	err = errors.Join(err, show(c, story, slices.DeleteFunc(rows, func(row []string) bool { return row[1] == "" })))
	if c.Format == Table {
		_, _ = fmt.Fprintln(c.Out) // show has reported an output that fails
		ladder.Draw(c.Out, posts, rungsOf(s))
	}
	return err
}

func rungsOf(r *callrecord.Record) []ladder.Rung {
	margin := func(ms int) string { return fmt.Sprintf("%9d ms", ms) }
	rungs := []ladder.Rung{{From: phonePost, To: nodePost, Margin: margin(0), Label: r.Method + " " + r.Service}}
	final, settled := int(cmp.Or(r.Answered, r.Ended).Sub(r.Started).Milliseconds()), r.Status == 0
	settle := func() {
		rungs, settled = append(rungs, ladder.Rung{From: nodePost, To: phonePost, Margin: margin(final), Label: strconv.Itoa(r.Status)}), true
	}
	for _, s := range r.Steps {
		if !settled && s.MS > final {
			settle()
		}
		rung := ladder.Rung{From: nodePost, To: policyPost, Margin: margin(s.MS), Label: cmp.Or(s.Text, strconv.Itoa(s.Status))}
		if s.Peer != callrecord.Policy {
			rung.To, rung.Notes = corePost, []string{s.Peer}
		}
		if s.Kind != callrecord.Sent {
			rung.From, rung.To = rung.To, rung.From
		}
		if s.Kind == callrecord.Fault {
			rung.Label, rung.Notes = "FAILED", append(rung.Notes, s.Text)
		}
		rungs = append(rungs, rung)
	}
	if !settled {
		settle()
	}
	return rungs
}
