// Package psap chooses the PSAPs for an emergency call, as an E-CSCF does
// (TS 23.167 6.2.2): from a LoST server, areas, a cell table and a default.
package psap

import (
	"cmp"
	"errors"
	"maps"
	"slices"

	"github.com/pcscf/pcscf/internal/base/inputfile"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/location"
	"github.com/pcscf/pcscf/internal/location/cellplan"
)

// Files says what to load. Either path may be empty.
type Files struct {
	Cells   string // a CSV file or a workbook
	Areas   string // a GeoJSON file
	Default URI
}

// Table holds the operator's routing data. It is immutable, and safe for concurrent use.
type Table struct {
	cells    cellTable
	areas    areaTable
	fallback URI
	// Warnings say what in the files may not be as their author meant.
	Warnings []string
}

// Load reads the files. The error lists the mistakes in both, one to a line.
func Load(files Files) (*Table, error) {
	t := &Table{fallback: files.Default}
	var errDefault, errCells, errAreas error
	var ofAreas []string
	if files.Default == "" {
		errDefault = errors.New("a default PSAP is needed, for the calls that nothing else matches")
	}
	if files.Cells != "" {
		t.cells, t.Warnings, errCells = inputfile.Load(files.Cells, readCells)
	}
	if files.Areas != "" {
		t.areas, ofAreas, errAreas = inputfile.Load(files.Areas, readAreas)
	}
	if err := errors.Join(errDefault, errCells, errAreas); err != nil {
		return nil, err
	}
	t.Warnings = append(t.Warnings, ofAreas...)
	return t, nil
}

// PSAPs returns every PSAP that the table can choose, sorted.
func (t *Table) PSAPs() []URI {
	distinct := map[URI]bool{t.fallback: true}
	for _, psap := range t.cells.psaps {
		distinct[psap] = true
	}
	for _, a := range t.areas.areas {
		distinct[a.psap] = true
	}
	return slices.Sorted(maps.Keys(distinct))
}

// Size returns the number of distinct rows in the cell table, and of areas.
func (t *Table) Size() (rows, areas int) { return t.cells.size(), len(t.areas.areas) }

// Query is what is known of a call. Any field may be zero.
type Query struct {
	Service  emergency.Service
	Cell     location.Cell
	Position location.Position
	// Sites, if set, say where the cell is.
	Sites *cellplan.Sites
	// External is the answer of a LoST server or an LRF. Its first two come first.
	External []Candidate
}

// Place returns the position to ask a LoST server about: the caller's own, else the centre of its cell's site.
func (q Query) Place() location.Position {
	if site, _, known := q.Sites.Find(q.Cell); known && q.Position.IsZero() {
		return site.Centre()
	}
	return q.Position
}

// Choose returns from one to MaxCandidates distinct PSAPs, in the order to try
// them. The default is always one of them: the last, unless a source names it sooner.
func (t *Table) Choose(q Query) []Candidate {
	list := shortlist{asked: cmp.Or(q.Service, emergency.SOS), fallback: t.fallback, candidates: make([]Candidate, 0, MaxCandidates)}
	var aroundSite []int
	site, row, known := q.Sites.Find(q.Cell)
	if known {
		aroundSite = t.areas.around(site.Centre())
	}
	for _, c := range q.External {
		if c.Source == SourceLoST && q.Position.IsZero() {
			c.row = row
		}
		if len(list.candidates) < maxExternal {
			list.add(c)
		}
	}
	aroundCaller, room := t.areas.around(q.Position), make([]match, 0, 8)
	for _, l := range lineages(list.asked) {
		for service := range l.all { // the service decides first, and then the precision
			matches := t.cells.matching(room, service, q.Cell)
			t.areas.choose(&list, service, aroundCaller, cellplan.Origin{})
			t.cells.choose(&list, matches, true)
			t.areas.choose(&list, service, aroundSite, row)
			t.cells.choose(&list, matches, false)
		}
	}
	list.add(Candidate{PSAP: t.fallback, Source: SourceDefault})
	return list.candidates
}
