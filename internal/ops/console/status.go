package console

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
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

// ErrAtRisk is the outcome of a check, once the status has been printed.
var ErrAtRisk = errors.New("emergency calls are at risk")

// Status prints each node at a glance. With check, one whose calls are at risk is an error.
func (c Console) Status(ctx context.Context, check bool) error {
	all, err := c.eachStatus(ctx, http.MethodGet, "/v1/status")
	if err == nil && check && slices.ContainsFunc(all, func(s admin.Status) bool { return s.AtRisk() }) {
		return ErrAtRisk
	}
	return err
}

// SetService takes a peer out of service at each node, or puts it back. verb is disable or enable.
func (c Console) SetService(ctx context.Context, verb, name string) error {
	_, err := c.eachStatus(ctx, http.MethodPost, "/v1/peers/"+verb+"?"+url.Values{"name": {name}}.Encode())
	return err
}

// eachStatus prints those that the nodes answer with. In JSON they follow one another.
func (c Console) eachStatus(ctx context.Context, method, path string) (all []admin.Status, err error) {
	nodes := c.nodes()
	for _, node := range nodes {
		s, failure := ask[admin.Status](ctx, node, method, path)
		switch {
		case failure != nil && len(nodes) > 1:
			failure = fmt.Errorf("%s: %w", node.Address, failure)
		case failure == nil:
			rows := statusRows(&s)
			if len(all) > 0 {
				rows = slices.Insert(rows, 0, nil)
			}
			all, failure = append(all, s), errors.Join(show(c, s, rows), c.printProblems(&s))
		}
		err = errors.Join(err, failure)
	}
	return all, err
}

func (c Console) printProblems(s *admin.Status) error {
	rows := [][]string{nil}
	for _, p := range s.Problems {
		rows = append(rows, []string{map[bool]string{true: "RISK", false: "Note"}[p.Risk], p.Text})
	}
	if c.Format != Table || len(s.Problems) == 0 {
		return nil
	}
	return show(c, s, rows)
}

func condition(text string, since time.Time, cause string) string {
	if !since.IsZero() {
		text += ", since " + timeText(since)
	}
	return strings.TrimSuffix(text+": "+cause, ": ")
}

func peerRows(peers []admin.Peer) (rows [][]string) {
	const mostPSAPs = 20
	psaps := 0
	for _, p := range peers {
		name, state := p.Name, upOrDown(p.Up)
		if p.Address != "" && !strings.Contains(p.Name, p.Address) {
			name += " at " + p.Address
		}
		switch {
		case p.Disabled:
			state += ", DISABLED"
		case p.Unprobed:
			state = "not probed"
		}
		if p.Role == "PSAP" && p.Up && !p.Disabled {
			psaps++
		}
		if p.Role != "PSAP" || !p.Up || p.Disabled || psaps <= mostPSAPs {
			rows = append(rows, []string{p.Role, state, condition(name, p.Since, p.Cause)})
		}
	}
	if psaps > mostPSAPs {
		rows = append(rows, []string{"PSAP", "up", fmt.Sprint(psaps-mostPSAPs, " more; --json lists them")})
	}
	return rows
}

func statusRows(s *admin.Status) [][]string {
	state := "serving"
	switch {
	case s.Draining:
		state = "DRAINING"
	case s.AtRisk():
		state = "AT RISK"
	}
	rows := [][]string{
		{"Node", state, fmt.Sprintf("%s, version %s, up %v", s.Node, s.Version, time.Since(s.Started).Round(time.Second))},
		{"Emergency calls", fmt.Sprint(s.Failed, " failed"), fmt.Sprintf("and %d answered, in the last %.0f minutes", s.Answered, admin.RecentWindow.Minutes())},
	}
	rows = append(rows, configRows(s)...)
	rows = append(rows, peerRows(s.Peers())...)
	var held []string
	redis := admin.Table{Up: true}
	for _, t := range s.Tables {
		held, redis.Backlog = append(held, fmt.Sprint(t.Records, " ", strings.ReplaceAll(t.Name, "_", " "))), redis.Backlog+t.Backlog
		redis.Up = redis.Up && t.Up
	}
	kept := "in memory"
	if s.Redis {
		kept = "shared"
		rows = append(rows, []string{"Redis", upOrDown(redis.Up), condition(fmt.Sprint(redis.Backlog, " records to write, ", s.Replicas, " other replicas"), s.RedisSince, s.RedisFailure)})
	}
	load := "normal"
	if s.Shedding != "" {
		load = "SHEDDING for " + string(s.Shedding)
	}
	sessions := fmt.Sprint(s.RxSessions, " Rx sessions")
	if len(s.N5Peers) > 0 {
		sessions += fmt.Sprint(", ", s.N5Sessions, " N5 sessions")
	}
	return append(rows,
		[]string{"Store", kept, strings.Join(held, ", ")},
		[]string{"Call records", fmt.Sprint(s.RecordsDropped, " lost"), fmt.Sprint(s.RecordsBacklog, " bytes to write")},
		[]string{"Load", load, fmt.Sprintf("%d calls, %d transactions, %s, %d IPsec associations, %d messages waiting", s.Calls, s.Transactions, sessions, s.Associations, s.Backlog)})
}

// Lookup prints the registrations at an address, or the mapping of an identity, from the first node that has any.
func (c Console) Lookup(ctx context.Context, what string) (err error) {
	for _, node := range c.nodes() {
		failure := node.lookUp(ctx, what)
		if failure == nil {
			return nil
		}
		err = errors.Join(err, failure)
	}
	return err
}

func (c Console) lookUp(ctx context.Context, what string) error {
	if _, err := netip.ParseAddr(strings.TrimSuffix(what, "/64")); err != nil {
		m, err := ask[admin.Mapping](ctx, c, http.MethodGet, "/v1/mappings/"+url.PathEscape(what))
		if err != nil {
			return fmt.Errorf("%s: %w", what, err)
		}
		return show(c, m, append([][]string{
			{"Identity", string(m.Identity)}, {"Called", timeText(m.Called)}, {"Expires", timeText(m.Until)},
			{"Address", m.Transport + "://" + m.Address.String()}, {"Contact", m.Contact},
		}, subscriberRows(m.Subscriber)...))
	}
	all, err := ask[[]admin.Registration](ctx, c, http.MethodGet, "/v1/registrations/"+what)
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
