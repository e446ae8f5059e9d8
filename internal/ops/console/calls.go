package console

import (
	"cmp"
	"context"
	"encoding/csv"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ops/admin"
	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/internal/ops/ladder"
)

// Calls prints emergency attempts: those in the files or, given none, the nodes'. A
// source that cannot be read is an error, and the others are still listed.
func (c Console) Calls(ctx context.Context, since string, failed bool, files []string) error {
	start, err := admin.ParseSince(since)
	if err != nil {
		return fmt.Errorf("--since: %w", err)
	}
	var listing callrecord.Listing
	if len(files) > 0 {
		listing, err = callrecord.Read(callrecord.Query{Since: start, Failed: failed}, files...)
	} else {
		listing, err = c.askNodes(ctx, "/v1/calls?"+url.Values{"since": {since}, "failed": {strconv.FormatBool(failed)}}.Encode())
	}
	if err == nil {
		return c.printCalls(listing)
	}
	if len(listing.Calls) > 0 {
		err = errors.Join(err, errors.New("the list is incomplete"), c.printCalls(listing))
	}
	return err
}

func (c Console) printCalls(listing callrecord.Listing) error {
	for _, why := range listing.Incomplete {
		c.warn("attempts may be missing: " + ladder.Printable(why))
	}
	if listing.Unreadable > 0 {
		c.warn(fmt.Sprint(listing.Unreadable, " lines are no call records"))
	}
	if c.Format == CSV {
		return c.callsAsCSV(listing.Calls)
	}
	rows := [][]string{{"STARTED", "SERVICE", "OUTCOME", "CALLBACK", "IMSI", "IMEI", "ADDRESS", "CELL", "CAUSE"}}
	for _, r := range listing.Calls {
		row := []string{timeText(r.Started), r.Service, state(r), r.Callback, cmp.Or(r.IMSI.Value, r.NAI.Value), r.IMEI.Value, r.Address.Addr().String(), r.Cell.Value, r.Cause}
		if row[3] == "" && r.MSISDN.Value != "" {
			row[3] = identity.MSISDN(r.MSISDN.Value).URI()
		}
		for i := range row {
			row[i] = cmp.Or(row[i], "-")
		}
		rows = append(rows, row)
	}
	return show(c, listing.Calls, rows)
}

// askNodes merges the lists of the nodes whose addresses are between commas.
func (c Console) askNodes(ctx context.Context, path string) (all callrecord.Listing, err error) {
	all.Calls = []callrecord.Record{}
	for _, c.Address = range strings.Split(c.Address, ",") {
		one, failure := get[callrecord.Listing](ctx, c, path)
		if failure != nil {
			err = errors.Join(err, fmt.Errorf("%s: %w", c.Address, failure))
		}
		all.Calls, all.Unreadable = append(all.Calls, one.Calls...), all.Unreadable+one.Unreadable
		for _, why := range one.Incomplete {
			all.Incomplete = append(all.Incomplete, c.Address+": "+why)
		}
	}
	slices.SortStableFunc(all.Calls, func(a, b callrecord.Record) int { return a.Started.Compare(b.Started) })
	return all, err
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

func (c Console) callsAsCSV(calls []callrecord.Record) error {
	rows := [][]string{strings.Fields("started answered ended service outcome status cause callback msisdn msisdn_source imsi imsi_source imei imei_source " +
		"cell cell_source position address claimed dialled next_hop call_id node id nai nai_source")}
	for _, r := range calls {
		row := []string{
			timeText(r.Started), timeText(r.Answered), timeText(r.Ended), r.Service, string(r.Outcome), "", r.Cause, r.Callback,
			r.MSISDN.Value, r.MSISDN.Source, r.IMSI.Value, r.IMSI.Source, r.IMEI.Value, r.IMEI.Source, r.Cell.Value, r.Cell.Source,
			r.Position, r.Address.Addr().String(), r.Claimed, r.Dialled, r.NextHop, r.CallID, r.Node, r.ID, r.NAI.Value, r.NAI.Source,
		}
		for i := range row {
			row[i] = asText(row[i])
		}
		if r.Status != 0 {
			row[5] = strconv.Itoa(r.Status)
		}
		rows = append(rows, row)
	}
	w := csv.NewWriter(c.Out)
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
