package psap

import (
	"slices"

	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/location"
	"github.com/pcscf/pcscf/internal/location/cellplan"
)

// cellTable gives cells their PSAPs.
type cellTable struct {
	summary cellplan.Summary
	origin  cellplan.Origin
	// services has the rows of each, with positions in psaps. "" is any.
	services map[emergency.Service]*cellplan.Index[uint32]
	psaps    []URI
}

func (t *cellTable) size() (rows int) {
	for _, index := range t.services {
		rows += len(index.All())
	}
	return rows
}

// match is a row that matches a call.
type match struct {
	entry   *cellplan.Entry[uint32]
	service emergency.Service
}

// matching adds the rows for this very service, the most specific first.
func (t *cellTable) matching(matches []match, service emergency.Service, c location.Cell) []match {
	services := []emergency.Service{service, ""}
	if service != emergency.SOS {
		services = services[:1] // every service falls back to sos, so a row for any ranks with those
	}
	for _, s := range services {
		if index := t.services[s]; index != nil {
			for e := range index.Matching(c) {
				matches = append(matches, match{e, s})
			}
		}
	}
	slices.SortStableFunc(matches, func(a, b match) int { return a.entry.Rank(b.entry) })
	return matches
}

// choose adds the matches that name a cell or a node, or else the others.
func (t *cellTable) choose(list *shortlist, matches []match, namingCells bool) {
	for _, m := range matches {
		if row := t.origin; m.entry.NamesCell() == namingCells {
			row.Line = m.entry.Line
			list.add(Candidate{PSAP: t.psaps[m.entry.Value], Source: SourceCell, Service: m.service, row: row})
		}
	}
}
