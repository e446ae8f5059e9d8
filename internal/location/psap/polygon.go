package psap

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/paulmach/orb"
	"github.com/paulmach/orb/planar"
)

// checkPolygon finds the faults that leave it unclear which points are inside.
// Either winding order will do.
func checkPolygon(p orb.Polygon) error {
	if len(p) == 0 {
		return errors.New("a polygon has no ring")
	}
	edges := make([]edge, 0, countPoints(p))
	for _, ring := range p {
		switch {
		case len(ring) < 4:
			return errors.New("a ring has fewer than four positions")
		case !ring.Closed():
			return fmt.Errorf("the ring that starts at %s is not closed; end it with that position", format(ring[0]))
		}
		for i, to := range ring[1:] {
			from := ring[i]
			if to.Lon() < from.Lon() {
				from, to = to, from
			}
			if span := to.Lon() - from.Lon(); span > 180 && span < 360 {
				return fmt.Errorf("the edge from %s spans more than 180 degrees; cut the polygon at the antimeridian", format(ring[i]))
			}
			edges = append(edges, edge{from, to})
		}
	}
	if at, found := crossing(edges); found {
		return fmt.Errorf("the boundary crosses itself near %s", format(at))
	}
	for _, hole := range p[1:] {
		if !planar.RingContains(p[0], hole[0]) {
			return fmt.Errorf("the hole at %s is outside its polygon; separate parts need a MultiPolygon", format(hole[0]))
		}
	}
	if planar.Area(p) <= 0 {
		return fmt.Errorf("the polygon at %s encloses nothing", format(p[0][0]))
	}
	return nil
}

func format(p orb.Point) string { return fmt.Sprintf("[%v, %v]", p.Lon(), p.Lat()) }

type edge struct{ west, east orb.Point }

// crossing sweeps from west to east for two edges that cross. Edges that only touch do not.
func crossing(edges []edge) (orb.Point, bool) {
	slices.SortFunc(edges, func(a, b edge) int { return cmp.Compare(a.west[0], b.west[0]) })
	for i, a := range edges {
		for _, b := range edges[i+1:] {
			if b.west[0] >= a.east[0] {
				break
			}
			if a.separates(b) && b.separates(a) {
				return b.west, true
			}
		}
	}
	return orb.Point{}, false
}

// separates reports whether the ends of o lie on opposite sides of the line through e.
func (e edge) separates(o edge) bool { return e.side(o.west)*e.side(o.east) < 0 }

// side is positive to the left of the edge, negative to its right, and zero within rounding of it.
func (e edge) side(p orb.Point) float64 {
	const rounding = 1e-12 // degrees
	dx, dy := e.east[0]-e.west[0], e.east[1]-e.west[1]
	if cross := dx*(p[1]-e.west[1]) - dy*(p[0]-e.west[0]); math.Abs(cross) > rounding*(dx+math.Abs(dy)) {
		return cross
	}
	return 0
}
