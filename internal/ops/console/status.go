package console

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ops/admin"
)

func upOrDown(up bool) string {
	if up {
		return "up"
	}
	return "DOWN"
}

// Status prints the node at a glance.
func (c Console) Status(ctx context.Context) error {
	s, err := get[admin.Status](ctx, c, "/v1/status")
	if err != nil {
		return err
	}
	state := "serving"
	if s.Draining {
		state = "DRAINING"
	}
	rows := [][]string{{"Node", state, fmt.Sprintf("%s, version %s, up %v", s.Node, s.Version, time.Since(s.Started).Round(time.Second))}}
	switch {
	case s.ReloadError != "":
		first, _, _ := strings.Cut(s.ReloadError, "\n")
		rows = append(rows, []string{"Configuration", "REJECTED", first})
	case len(s.NeedRestart) > 0:
		rows = append(rows, []string{"Configuration", "RESTART", "for " + strings.Join(s.NeedRestart, ", ")})
	case !s.Reloaded.IsZero():
		rows = append(rows, []string{"Configuration", "reloaded", timeText(s.Reloaded)})
	}
	for _, p := range slices.Concat(s.NextHops, s.RxPeers, s.N5Peers) {
		if p.Address != "" && !strings.Contains(p.Name, p.Address) {
			p.Name += " at " + p.Address
		}
		rows = append(rows, []string{p.Role, upOrDown(p.Up), p.Name})
	}
	var held []string
	up, backlog := true, 0
	for _, t := range s.Tables {
		held, up, backlog = append(held, fmt.Sprint(t.Records, " ", strings.ReplaceAll(t.Name, "_", " "))), up && t.Up, backlog+t.Backlog
	}
	if s.Redis {
		rows = append(rows, []string{"Redis", upOrDown(up), fmt.Sprint(backlog, " records to write")})
	}
	load := "normal"
	if s.Shedding != "" {
		load = "SHEDDING for " + string(s.Shedding)
	}
	sessions := fmt.Sprint(s.RxSessions, " Rx sessions")
	if len(s.N5Peers) > 0 {
		sessions += fmt.Sprint(", ", s.N5Sessions, " N5 sessions")
	}
	rows = append(rows,
		[]string{"Store", "in memory", strings.Join(held, ", ")},
		[]string{"Call records", fmt.Sprint(s.RecordsDropped, " lost"), fmt.Sprint(s.RecordsBacklog, " bytes to write")},
		[]string{"Load", load, fmt.Sprintf("%d calls, %d transactions, %s, %d IPsec associations, %d messages waiting", s.Calls, s.Transactions, sessions, s.Associations, s.Backlog)})
	return show(c, s, rows)
}

// Lookup prints the registrations at an address, or the mapping of an identity.
func (c Console) Lookup(ctx context.Context, what string) error {
	if _, err := netip.ParseAddr(strings.TrimSuffix(what, "/64")); err != nil {
		m, err := get[admin.Mapping](ctx, c, "/v1/mappings/"+url.PathEscape(what))
		if err != nil {
			return fmt.Errorf("%s: %w", what, err)
		}
		return show(c, m, append([][]string{
			{"Identity", string(m.Identity)}, {"Called", timeText(m.Called)}, {"Expires", timeText(m.Until)},
			{"Address", m.Transport + "://" + m.Address.String()}, {"Contact", m.Contact},
		}, subscriberRows(m.Subscriber)...))
	}
	all, err := get[[]admin.Registration](ctx, c, "/v1/registrations/"+what)
	if err != nil {
		return fmt.Errorf("%s: %w", what, err)
	}
	var rows [][]string
	for _, r := range all {
		kind := "normal"
		if r.Emergency {
			kind = "emergency"
		}
		rows = slices.Concat(rows, [][]string{
			{}, {"Registration", r.Kind + ", " + kind + ", secured by " + r.Security}, {"Expires", timeText(r.Expires)},
			{"Identities", strings.Join(r.Identities, " ")}, {"Contact", cmp.Or(r.Contact, "-")},
		}, subscriberRows(r.Subscriber))
	}
	return show(c, all, rows[min(1, len(rows)):])
}

func subscriberRows(s identity.Subscriber) [][]string {
	supi := []string{"IMSI", cmp.Or(string(s.IMSI), "-")}
	if s.NAI != "" {
		supi = []string{"NAI", string(s.NAI)}
	}
	return [][]string{supi, {"IMEI", cmp.Or(string(s.IMEI), "-")}, {"MSISDN", cmp.Or(string(s.MSISDN), "-")}}
}
