package cellplan

import (
	"cmp"
	"iter"
	"maps"
	"slices"

	"github.com/pcscf/pcscf/internal/base/inputfile"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/location"
)

// Index is sorted rows without pointers, which cost the garbage collector nothing. The zero Index is empty.
type Index[V comparable] struct {
	entries  []Entry[V]
	groups   []group[V]               // the most specific first
	networks map[identity.PLMN]uint32 // from 1
}

// Entry is one row.
type Entry[V comparable] struct {
	key   key
	Line  inputfile.Line
	Value V
}

// NamesCell reports whether it is about one cell or one node, and not a whole tracking area or network.
func (e *Entry[V]) NamesCell() bool { return e.key.shape.pattern&byID != 0 }

// Rank is negative if the row is more specific than another.
func (e *Entry[V]) Rank(o *Entry[V]) int { return e.key.shape.compare(o.key.shape) }

// key is what a row matches. The fields that its pattern lacks are zero.
type key struct {
	id        uint64
	plmn, tac uint32
	shape     shape
}

// shape is the way in which a row matches.
type shape struct {
	pattern pattern
	open    uint8
	radio   Radio
}

// pattern is the set of things that a row names. The greater is the more specific.
type pattern uint8

const (
	byPLMN pattern = 1 << iota
	byTAC
	byID
)

// group is the rows that one look-up searches.
type group[V comparable] struct {
	shape   shape
	entries []Entry[V]
}

func (s shape) compare(o shape) int {
	return cmp.Or(cmp.Compare(o.pattern&byID, s.pattern&byID), cmp.Compare(s.open, o.open), cmp.Compare(o.pattern, s.pattern), cmp.Compare(o.radio, s.radio))
}

// compare puts the TAC last, so that a cell can be found without it.
func (k key) compare(o key) int {
	switch {
	case k.shape != o.shape:
		return k.shape.compare(o.shape)
	case k.plmn != o.plmn:
		return cmp.Compare(k.plmn, o.plmn)
	case k.id != o.id:
		return cmp.Compare(k.id, o.id)
	}
	return cmp.Compare(k.tac, o.tac)
}

// Sibling returns an empty index that tells networks apart as this one does.
func (x *Index[V]) Sibling() *Index[V] {
	if x.networks == nil {
		x.networks = map[identity.PLMN]uint32{}
	}
	return &Index[V]{networks: x.networks}
}

// Add adds a row. Sort must follow.
func (x *Index[V]) Add(c Cells, line inputfile.Line, value V) {
	if x.networks == nil {
		x.networks = map[identity.PLMN]uint32{}
	}
	k := key{id: c.ID, tac: c.TAC, shape: shape{open: c.Open, radio: c.Radio}}
	if c.PLMN != "" {
		if x.networks[c.PLMN] == 0 {
			x.networks[c.PLMN] = uint32(len(x.networks) + 1)
		}
		k.plmn, k.shape.pattern = x.networks[c.PLMN], byPLMN
	}
	if c.TAC != 0 {
		k.shape.pattern |= byTAC
	}
	if c.HasID {
		k.shape.pattern |= byID
	}
	x.entries = append(x.entries, Entry[V]{k, line, value})
}

// Sort keeps the first of the rows that match the same cells, and tells of each later one with another value.
func (x *Index[V]) Sort(conflict func(first, later *Entry[V])) {
	slices.SortFunc(x.entries, func(a, b Entry[V]) int { return cmp.Or(a.key.compare(b.key), cmp.Compare(a.Line, b.Line)) })
	kept := x.entries[:0]
	for _, e := range x.entries {
		if len(kept) == 0 || kept[len(kept)-1].key != e.key {
			kept = append(kept, e)
		} else if first := &kept[len(kept)-1]; first.Value != e.Value {
			conflict(first, new(e))
		}
	}
	x.entries = slices.Clone(kept)
	for start, end := 0, 1; end <= len(x.entries); end++ {
		if s := x.entries[start].key.shape; end == len(x.entries) || x.entries[end].key.shape != s {
			x.groups, start = append(x.groups, group[V]{s, x.entries[start:end]}), end
		}
	}
}

// All returns the rows.
func (x *Index[V]) All() []Entry[V] { return x.entries }

// Networks returns those that rows name, sorted.
func (x *Index[V]) Networks() []identity.PLMN { return slices.Sorted(maps.Keys(x.networks)) }

// Matching yields the rows that match a cell, the most specific first.
func (x *Index[V]) Matching(c location.Cell) iter.Seq[*Entry[V]] {
	return func(yield func(*Entry[V]) bool) {
		network := x.networks[c.PLMN.As(maps.Keys(x.networks))]
		for _, g := range x.groups {
			if e := g.find(network, c); e != nil && !yield(e) {
				return
			}
		}
	}
}

func (g group[V]) find(network uint32, c location.Cell) *Entry[V] {
	p, k := g.shape.pattern, key{shape: g.shape}
	if g.shape != (shape{}) && c.PLMN == "" || p&byID != 0 && !c.HasID || g.shape.radio != 0 && c.NR != (g.shape.radio == NR) {
		return nil
	}
	if p&byPLMN != 0 {
		k.plmn = network
	}
	if p&byTAC != 0 {
		k.tac = c.TAC
	}
	if p&byID != 0 {
		k.id = c.ID >> g.shape.open
	}
	i, found := slices.BinarySearchFunc(g.entries, k, func(e Entry[V], k key) int { return e.key.compare(k) })
	// A cell's identity is unique in its PLMN, so a report without a TAC matches a row with one.
	if !found && p&byID != 0 && c.TAC == 0 && i < len(g.entries) {
		k.tac = g.entries[i].key.tac
		found = g.entries[i].key == k
	}
	if !found {
		return nil
	}
	return &g.entries[i]
}
