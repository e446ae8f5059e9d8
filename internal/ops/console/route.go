package console

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"

	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/location"
	"github.com/pcscf/pcscf/internal/location/psap"
)

// RouteQuery is a call as the command line describes it.
type RouteQuery struct{ Service, Cell, Position, Map string }

func (r RouteQuery) parse(numbers emergency.Numbers) (q psap.Query, err error) {
	q.Service = numbers[emergency.Number(r.Service)]
	if q.Service == "" {
		if err := q.Service.UnmarshalText([]byte(r.Service)); err != nil {
			return q, fmt.Errorf("--service: %w, or a number in emergency.numbers", err)
		}
	}
	if r.Cell != "" {
		q.Cell, err = location.ReadCell(r.Cell)
		if err != nil {
			return q, fmt.Errorf("--cell: %w", err)
		}
	}
	if r.Position != "" {
		q.Position, err = location.ParsePoint(r.Position)
		if err != nil {
			return q, fmt.Errorf("--position: %w", err)
		}
	}
	return q, nil
}

func drawMap(values *config.Config, q psap.Query, path string) error {
	picture, err := values.Loaded.PSAPs.Picture(q.Sites, q.Place())
	if err == nil {
		err = os.WriteFile(path, picture, 0o644)
	}
	if err != nil {
		return fmt.Errorf("--map: %w", err)
	}
	return nil
}

// Route prints the PSAPs that a call would be offered to, in order.
func (c Console) Route(ctx context.Context, values *config.Config, r RouteQuery) error {
	q, err := r.parse(values.Emergency.Numbers)
	if err != nil {
		return err
	}
	q.Sites = values.Loaded.Sites
	if r.Map != "" {
		err = drawMap(values, q, r.Map)
		if err != nil || values.Loaded.PSAPs == nil || r.Cell+r.Position == "" {
			return err
		}
	}
	if values.Loaded.PSAPs == nil {
		return errors.New("psap.default is not set, so every call goes to core.ecscf")
	}
	if _, _, known := q.Sites.Find(q.Cell); q.Sites != nil && r.Cell != "" && !known {
		c.warn("location.cells does not have this cell")
	}
	if len(values.Core.ECSCF) > 0 {
		c.warn("these PSAPs are tried only when no E-CSCF in core.ecscf answers")
	}
	if values.PSAP.LRF.URI != "" {
		c.warn("psap.lrf comes first, and is not asked here: that would take an emergency INVITE")
	}
	if lost := values.Loaded.LoST; lost != nil && !q.Place().IsZero() {
		q.External, err = lost.Find(ctx, q.Service, q.Place())
		if err != nil {
			c.warn("the LoST server named no PSAP: " + err.Error())
		}
	}
	type choice struct {
		PSAP    psap.URI    `json:"psap"`
		Source  psap.Source `json:"source"`
		Why     string      `json:"why"`
		NextHop string      `json:"next_hop"`
	}
	var choices []choice
	rows := [][]string{{"", "PSAP", "SOURCE", "WHY"}}
	for i, candidate := range values.Loaded.PSAPs.Choose(q) {
		next, _ := values.WayTo(candidate.PSAP)
		choices = append(choices, choice{candidate.PSAP, candidate.Source, candidate.Why(), next.URI})
		name := string(candidate.PSAP)
		if next.URI != name {
			name += " by " + next.URI
		}
		rows = append(rows, []string{strconv.Itoa(i + 1), name, string(candidate.Source), candidate.Why()})
	}
	return show(c, choices, rows)
}
