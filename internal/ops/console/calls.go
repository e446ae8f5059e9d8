package console

import (
	"cmp"
	"context"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ops/admin"
	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/internal/ops/ladder"
)

// Calls prints emergency attempts: those in the files or, given none, the nodes'. A source that
// cannot be read is an error, and the others are still listed. query has the parameters of /v1/calls.
func (c Console) Calls(ctx context.Context, query url.Values, files []string) error {
	q, _, err := admin.ParseQuery(query)
	if err != nil {
		return fmt.Errorf("--%w", err)
	}
	listing, err := c.find(ctx, query, files)
	if err != nil && len(listing.Calls) == 0 {
		return err
	} else if err != nil {
		err = errors.Join(err, errors.New("the list is incomplete"))
	}
	c.warnOf(listing)
	if q.Unserved && listing.HasAbridged() {
		c.warn("callers who have got through may be listed: a CSV without the column method does not tell a call from a text")
	}
	if q.Unserved {
		return errors.Join(err, c.printCallers(listing.Unserved(time.Now())))
	}
	if q.Callbacks {
		return errors.Join(err, c.printCallbacks(listing.Callbacks, q.Failed))
	}
	// A node of the first release lists every caller.
	others := func(r callrecord.Record) bool {
		return len(files) == 0 && r.Steps == nil && !q.Caller.Matches(&r) || q.NoTests && r.IsTest()
	}
	return errors.Join(err, c.printCalls(slices.DeleteFunc(listing.Calls, others), true))
}

func (c Console) printCallbacks(all []callrecord.Callback, failed bool) error {
	rows, listed := [][]string{{"STARTED", "FROM", "CALLED", "CALLER", "OUTCOME", "STATUS", "NODE"}}, []callrecord.Callback{}
	for _, b := range all {
		if !failed || b.Outcome != string(callrecord.Answered) {
			rows, listed = append(rows, dashed(timeText(b.Started), b.From.String(), b.Called, b.Identity, b.Outcome, strconv.Itoa(b.Status), b.Node)), append(listed, b)
		}
	}
	return show(c, listed, rows)
}

// Follow prints each attempt as it appears, and again when its state changes, until ctx ends.
func (c Console) Follow(ctx context.Context, query url.Values) error {
	const lookBack = 20 * time.Minute // a call may ring for core.timer_c before it fails
	shown, failing := map[string]string{}, false
	var warned []string
	since, _ := admin.ParseTime(query.Get("since")) // the node reports a mistake in it
	for first := true; ; first = false {
		listing, err := c.find(ctx, query, nil)
		switch {
		case ctx.Err() != nil:
			return nil
		case first && err != nil:
			return err
		case first:
			c.warnOf(listing)
		case err != nil && !failing:
			c.warn("attempts may be missed: " + err.Error())
		}
		for _, why := range listing.Incomplete {
			if !first && !slices.Contains(warned, why) {
				c.warn("attempts may be missed: " + ladder.Printable(why))
			}
		}
		warned = listing.Incomplete
		now := map[string]string{}
		news := slices.DeleteFunc(listing.Calls, func(r callrecord.Record) bool {
			now[r.ID] = state(r)
			return shown[r.ID] == now[r.ID]
		})
		failing = err != nil
		if !failing {
			shown = now
		}
		if err := c.printNews(news, first); err != nil {
			return err
		}
		query.Set("since", later(since, time.Now().Add(-lookBack)).Format(time.RFC3339Nano))
		select {
		case <-ctx.Done():
		case <-time.After(time.Second):
		}
	}
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// printNews gives JSON as lines, since an array would never be closed.
func (c Console) printNews(news []callrecord.Record, first bool) (err error) {
	if c.Format != JSON {
		return c.printCalls(news, first)
	}
	for _, r := range news {
		err = errors.Join(err, writeJSON(c.Out, r, ""))
	}
	return err
}

func (c Console) find(ctx context.Context, query url.Values, files []string) (all callrecord.Listing, err error) {
	if len(files) > 0 {
		q, _, err := admin.ParseQuery(query)
		if err != nil {
			return all, fmt.Errorf("--%w", err)
		}
		return callrecord.Read(q, files...)
	}
	nodes := c.nodes()
	if len(nodes) > 1 && query.Get("unserved") == "true" { // a call that failed at one may have been answered at another
		query = maps.Clone(query)
		query.Del("unserved")
		query["failed"], query["callbacks"] = nil, []string{"true"}
	}
	all.Calls = []callrecord.Record{}
	for _, node := range nodes {
		one, failure := ask[callrecord.Listing](ctx, node, http.MethodGet, "/v1/calls?"+query.Encode())
		if failure != nil {
			err = errors.Join(err, fmt.Errorf("%s: %w", node.Address, failure))
		}
		for i, why := range one.Incomplete {
			one.Incomplete[i] = node.Address + ": " + why
		}
		all.Merge(one)
		all.Replicas = max(all.Replicas, one.Replicas+1-len(nodes))
	}
	return all, err
}

func (c Console) warnOf(listing callrecord.Listing) {
	if listing.Replicas > 0 {
		c.warn(fmt.Sprint("attempts may be missing: replicas that were not asked: ", listing.Replicas, "; add --site"))
	}
	for _, why := range listing.Incomplete {
		c.warn("attempts may be missing: " + ladder.Printable(why))
	}
	if listing.Unreadable > 0 {
		c.warn(fmt.Sprint(listing.Unreadable, " lines are no call records"))
	}
}

// marked tells what only the phone has said from what the network has.
func marked(f callrecord.Fact) string {
	if f.Value != "" && !f.Verified() {
		return f.Value + " (claimed)"
	}
	return f.Value
}

func subscriberOf(r *callrecord.Record) string {
	return marked(cmp.Or(r.IMSI, r.NAI, callrecord.Fact{Value: r.ClaimedIMSI, Source: "phone"}))
}

func dashed(row ...string) []string {
	for i := range row {
		row[i] = cmp.Or(row[i], "-")
	}
	return row
}

func (c Console) printCalls(calls []callrecord.Record, headed bool) error {
	rows, now := [][]string{{"STARTED", "SERVICE", "OUTCOME", "CALLBACK", "IMSI", "IMEI", "ADDRESS", "CELL", "CAUSE", "ID"}}, time.Now()
	if c.Format == CSV {
		rows[0] = slices.Clone(callrecord.Columns)
	}
	for _, r := range calls {
		callback := r.Callback
		if callback == "" && r.MSISDN.Value != "" {
			callback = identity.MSISDN(r.MSISDN.Value).URI()
		} else if r.MSISDN.Value == "" && !r.CallbackUntil.IsZero() && r.CallbackUntil.Before(now) {
			callback = r.Reach(now)
		}
		if c.Format == CSV {
			rows = append(rows, r.Row())
		} else {
			rows = append(rows, dashed(timeText(r.Started), r.Service, state(r), callback, subscriberOf(&r), marked(r.IMEI), r.Address.Addr().String(), r.Cell.Value, r.Cause, r.ID))
		}
	}
	if !headed {
		rows = rows[1:]
	}
	return show(c, calls, rows)
}

func (c Console) printCallers(callers []callrecord.Caller) error {
	rows := [][]string{{"FIRST", "LAST", "TRIES", "OUTCOME", "REACH", "CALLBACKS", "IMSI", "IMEI", "ADDRESS", "CELL", "POSITION", "ID"}}
	for _, caller := range callers {
		r, callbacks := &caller.Latest, ""
		if n := len(caller.Callbacks); n > 0 {
			callbacks = fmt.Sprint(n, " not answered")
		}
		rows = append(rows, dashed(timeText(caller.First), timeText(r.Started), strconv.Itoa(len(caller.Attempts)), state(*r), caller.Reach, callbacks,
			subscriberOf(r), marked(r.IMEI), r.Address.Addr().String(), marked(r.Cell), marked(callrecord.Fact{Value: r.Position, Source: "phone"}), r.ID))
	}
	return show(c, callers, rows)
}

func state(r callrecord.Record) string {
	switch {
	case r.Outcome == "":
		return "setting up"
	case r.Outcome == callrecord.Answered && r.Event != callrecord.End:
		return "answered, not ended"
	case r.Outcome == callrecord.Rejected:
		return fmt.Sprint(r.Outcome, " ", r.Status)
	}
	return string(r.Outcome)
}

func writeCSV(out io.Writer, rows [][]string) error {
	for _, row := range rows {
		for i, cell := range row {
			if _, err := strconv.ParseUint(cell, 10, 10); err != nil || cell[0] == '0' { // a status or a count is a number
				row[i] = asText(cell)
			}
		}
	}
	w := csv.NewWriter(out)
	w.UseCRLF = true // RFC 4180
	return w.WriteAll(rows)
}

// asText keeps a spreadsheet from running a cell as a formula, or from rounding
// an identity as a number. Some split cells at semicolons whatever the quotes, so what follows one is a cell too.
func asText(cell string) string {
	parts := strings.Split(ladder.Printable(cell), ";")
	for i, part := range parts {
		if start := strings.TrimLeft(part, ` "`); start != "" && strings.ContainsRune("=+-@＝＋－＠", []rune(start)[0]) || identity.Digits(part, 1, len(part)) {
			parts[i] = "'" + part
		}
	}
	return strings.Join(parts, ";")
}

// PassFor asks the node to let this host call a test call back, and returns the identity to call.
func (c Console) PassFor(ctx context.Context, callID string) (string, error) {
	pass, err := ask[admin.Pass](ctx, c, http.MethodPost, "/v1/test-callback?"+url.Values{"call_id": {callID}}.Encode())
	return pass.Identity, err
}
