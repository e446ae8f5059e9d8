package psap

import (
	"cmp"
	"maps"
	"slices"

	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/location"
)

// cellTable is sorted rows without pointers, which cost the garbage collector nothing.
type cellTable struct {
	name     string
	rows     []row
	groups   map[group][]row // slices of rows
	psaps    []URI
	services map[emergency.Service]uint32 // "" is any
	networks map[identity.PLMN]uint32     // from 1
}

type row struct {
	key        rowKey
	psap, line uint32
}

// rowKey is what a row matches. The fields that its pattern lacks are zero.
type rowKey struct {
	cell               uint64
	service, plmn, tac uint32
	pattern            pattern
}

// group is the rows that one look-up searches. Most groups are empty.
type group struct {
	service uint32
	pattern pattern
}

// pattern is the set of columns that a row fills in. The greater is the more specific.
type pattern uint8

const (
	byPLMN pattern = 1 << iota
	byTAC
	byCell
	byAll = byPLMN | byTAC | byCell
)

// compare puts the TAC last, so that a cell can be found without it.
func (k rowKey) compare(o rowKey) int {
	switch {
	case k.service != o.service:
		return cmp.Compare(k.service, o.service)
	case k.pattern != o.pattern:
		return cmp.Compare(k.pattern, o.pattern)
	case k.plmn != o.plmn:
		return cmp.Compare(k.plmn, o.plmn)
	case k.cell != o.cell:
		return cmp.Compare(k.cell, o.cell)
	}
	return cmp.Compare(k.tac, o.tac)
}

// choose adds the rows for this very service that match, the most specific first.
func (t *cellTable) choose(list *shortlist, service emergency.Service, c location.Cell) {
	services := []emergency.Service{service, ""}
	if service != emergency.SOS {
		services = services[:1] // every service falls back to sos, so a row for any ranks with those
	}
	network := t.networks[c.PLMN.As(maps.Keys(t.networks))]
	for omitted := range byAll + 1 {
		for _, s := range services {
			if r, ok := t.find(s, byAll-omitted, network, c); ok {
				list.add(Candidate{PSAP: t.psaps[r.psap], Source: SourceCell, Service: s, origin: t.name, line: int(r.line)})
			}
		}
	}
}

func (t *cellTable) find(service emergency.Service, p pattern, network uint32, c location.Cell) (row, bool) {
	number, ok := t.services[service]
	rows := t.groups[group{number, p}]
	if !ok || rows == nil || p != 0 && c.PLMN == "" || p&byCell != 0 && !c.HasID {
		return row{}, false
	}
	key := rowKey{service: number, pattern: p}
	if p&byPLMN != 0 {
		key.plmn = network
	}
	if p&byTAC != 0 {
		key.tac = c.TAC
	}
	if p&byCell != 0 {
		key.cell = c.ID
	}
	i, found := slices.BinarySearchFunc(rows, key, func(r row, k rowKey) int { return r.key.compare(k) })
	// A cell's identity is unique in its PLMN, so a report without a TAC matches a row with one.
	if !found && p&byCell != 0 && c.TAC == 0 && i < len(rows) {
		key.tac = rows[i].key.tac
		found = rows[i].key == key
	}
	if !found {
		return row{}, false
	}
	return rows[i], true
}

// sort orders and groups the rows, drops those that repeat another, and reports those that contradict one.
func (t *cellTable) sort(f *file) {
	slices.SortFunc(t.rows, func(a, b row) int { return cmp.Or(a.key.compare(b.key), cmp.Compare(a.line, b.line)) })
	kept := t.rows[:0]
	for _, r := range t.rows {
		if len(kept) == 0 || kept[len(kept)-1].key != r.key {
			kept = append(kept, r)
		} else if first := kept[len(kept)-1]; first.psap != r.psap {
			f.reportLine(int(r.line), "conflicts with line %d, which sends the same calls to %s; remove one of them", first.line, t.psaps[first.psap])
		}
	}
	t.rows, t.groups = slices.Clone(kept), map[group][]row{}
	for start, end := 0, 1; end <= len(t.rows); end++ {
		if first := t.rows[start]; end == len(t.rows) || t.rows[end].key.service != first.key.service || t.rows[end].key.pattern != first.key.pattern {
			t.groups[group{first.key.service, first.key.pattern}], start = t.rows[start:end], end
		}
	}
}
