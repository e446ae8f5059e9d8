package psap

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/paulmach/orb"

	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/location"
	"github.com/pcscf/pcscf/internal/location/cellplan"
)

// This file tells an operator what the files came to. The Table may be nil in all of it.

// covers reports whether a plain emergency call from a position would find an area.
func (t *Table) covers(p location.Position) bool {
	return slices.ContainsFunc(t.areas.around(p), func(i int) bool {
		a := &t.areas.areas[i]
		return (a.service == "" || a.service == emergency.SOS) && a.inForce()
	})
}

func (t *Table) hasAreas() bool { return t != nil && len(t.areas.areas) > 0 }

// Misfit returns a warning if the areas miss most of the sites, or "". It looks at a sample, so that loading stays quick.
func (t *Table) Misfit(sites *cellplan.Sites) string {
	const sample = 2000
	all := sites.All()
	if !t.hasAreas() || len(all) == 0 {
		return ""
	}
	var tried, inside, ifSwapped int
	for i := 0; i < len(all); i += 1 + len(all)/sample {
		p := all[i].Value.Centre()
		tried, inside = tried+1, inside+min(1, len(t.areas.around(p)))
		p.Lat, p.Lon = p.Lon, p.Lat
		ifSwapped += min(1, len(t.areas.around(p)))
	}
	switch {
	case ifSwapped > inside:
		return "the areas miss the cells, but would hold some with latitude and longitude swapped; GeoJSON has the longitude first"
	case 2*inside < tried:
		return "the areas miss most of the cells in location.cells"
	}
	return ""
}

// Survey returns a line for each thing that was read: counts, columns, bounds, services, and the sites outside every area.
func (t *Table) Survey(sites *cellplan.Sites) (lines []string) {
	say := func(format string, args ...any) { lines = append(lines, fmt.Sprintf(format, args...)) }
	describe := func(s cellplan.Summary) {
		say("  columns read: %q", s.Understood)
		if len(s.Ignored) > 0 {
			say("  columns ignored: %q", s.Ignored)
		}
		if s.Skipped > 0 {
			say("  2G and 3G rows left out: %d", s.Skipped)
		}
	}
	if t != nil && t.cells.origin.File != "" {
		say("psap.cells: %d rows, %d PSAPs", t.cells.size(), len(t.cells.psaps))
		describe(t.cells.summary)
		lines = append(lines, servicesAmong(slices.Collect(maps.Keys(t.cells.services)))...)
	}
	if t.hasAreas() {
		var services []emergency.Service
		for _, a := range t.areas.areas {
			services = append(services, a.service)
		}
		say("psap.areas: %d areas, %s", len(t.areas.areas), boundText(t.areas.index.bound))
		lines = append(lines, servicesAmong(services)...)
	}
	if all := sites.All(); len(all) > 0 {
		say("location.cells: %d sites in the networks %s, %s", len(all), sites.Networks(), boundText(boundOf(all)))
		describe(sites.Summary)
	}
	if t.hasAreas() && len(sites.All()) > 0 {
		lines = append(lines, t.uncovered(sites)...)
	}
	return lines
}

func (t *Table) uncovered(sites *cellplan.Sites) []string {
	const listed = 10
	all := sites.All()
	var outside []*cellplan.Entry[location.Site]
	for i := range all {
		if !t.covers(all[i].Value.Centre()) {
			outside = append(outside, &all[i])
		}
	}
	slices.SortFunc(outside, func(a, b *cellplan.Entry[location.Site]) int { return int(a.Line) - int(b.Line) })
	lines := []string{fmt.Sprint("  sites that no area for sos covers: ", len(outside))}
	for _, e := range outside[:min(len(outside), listed)] {
		lines = append(lines, fmt.Sprintf("    %s, at %s", sites.OriginOf(e), e.Value.Centre()))
	}
	return lines
}

func servicesAmong(services []emergency.Service) (lines []string) {
	slices.Sort(services)
	var known, unknown []string
	for _, s := range slices.Compact(services) {
		switch {
		case s == "":
			known = append(known, "any")
		case isKnown(s):
			known = append(known, string(s))
		default:
			unknown = append(unknown, string(s))
		}
	}
	if known != nil {
		lines = append(lines, "  services: "+strings.Join(known, ", "))
	}
	if unknown != nil {
		lines = append(lines, "  unknown services: "+strings.Join(unknown, ", "))
	}
	return lines
}

func boundOf(sites []cellplan.Entry[location.Site]) orb.Bound {
	bound := sites[0].Value.Antenna().Bound()
	for _, e := range sites {
		bound = bound.Extend(e.Value.Antenna())
	}
	return bound
}

func boundText(b orb.Bound) string {
	return fmt.Sprintf("from latitude %.4f to %.4f and longitude %.4f to %.4f", b.Bottom(), b.Top(), b.Left(), b.Right())
}
