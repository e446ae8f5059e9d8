// Package psap chooses the PSAPs for an emergency call, as an E-CSCF does
// (TS 23.167 6.2.2): from a LoST server, areas, a cell table and a default.
package psap

import (
	"cmp"
	"errors"
	"maps"
	"slices"

	"github.com/paulmach/orb"

	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/location"
)

// Files says what to load. Either path may be empty.
type Files struct {
	Cells   string // a CSV file
	Areas   string // a GeoJSON file
	Default URI
}

// Table holds the operator's routing data. It is immutable, and safe for concurrent use.
type Table struct {
	cells    cellTable
	areas    areaTable
	fallback URI
}

// Load reads the files. The error lists the mistakes in both, one to a line.
func Load(files Files) (*Table, error) {
	t := &Table{fallback: files.Default}
	var errDefault, errCells, errAreas error
	if files.Default == "" {
		errDefault = errors.New("a default PSAP is needed, for the calls that nothing else matches")
	}
	if files.Cells != "" {
		t.cells, errCells = load(files.Cells, readCells)
	}
	if files.Areas != "" {
		t.areas, errAreas = load(files.Areas, readAreas)
	}
	if err := errors.Join(errDefault, errCells, errAreas); err != nil {
		return nil, err
	}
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
func (t *Table) Size() (rows, areas int) { return len(t.cells.rows), len(t.areas.areas) }

// Query is what is known of a call. Any field may be zero.
type Query struct {
	Service  emergency.Service
	Cell     location.Cell
	Position location.Position
	// External is the answer of a LoST server or an LRF. Its first two come first.
	External []Candidate
}

// Choose returns from one to MaxCandidates distinct PSAPs, in the order to try
// them. The default is always one of them: the last, unless a source names it sooner.
func (t *Table) Choose(q Query) []Candidate {
	list := shortlist{asked: cmp.Or(q.Service, emergency.SOS), fallback: t.fallback, candidates: make([]Candidate, 0, MaxCandidates)}
	for _, c := range q.External {
		if len(list.candidates) < maxExternal {
			list.add(c)
		}
	}
	var around []int
	if q.Position.HasPoint {
		around = t.areas.index.containing(orb.Point{q.Position.Lon, q.Position.Lat})
	}
	for _, l := range lineages(list.asked) {
		for service := range l.all {
			t.areas.choose(&list, service, around)
		}
		for service := range l.all {
			t.cells.choose(&list, service, q.Cell)
		}
	}
	list.add(Candidate{PSAP: t.fallback, Source: SourceDefault})
	return list.candidates
}
