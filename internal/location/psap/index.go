package psap

import (
	"cmp"
	"slices"

	"github.com/paulmach/orb"
	"github.com/paulmach/orb/clip"
	"github.com/paulmach/orb/planar"
)

const (
	// A polygon with more points is cut into tiles, so that a surveyed border
	// costs a look-up no more than a sketched one.
	tilePoints = 48
	// Where cutting mostly multiplies the points, as along a comb, tiles stay this large.
	maxTilePoints = 256
	maxTileDepth  = 20
	// Clipping leaves false edges along the cut. This margin, in degrees,
	// keeps them outside the part of the tile that is searched.
	tileMargin = 1e-7
	leafSize   = 4
)

// tile is the part of an area within a bound.
type tile struct {
	bound   orb.Bound
	polygon orb.Polygon
	area    int
}

// index is a tree of bounding boxes. The nil index is empty.
type index struct {
	bound     orb.Bound
	low, high *index
	tiles     []tile // of a leaf
}

// newIndex indexes areas by their position in the list.
func newIndex(areas []orb.MultiPolygon) *index {
	var tiles []tile
	for i, polygons := range areas {
		for _, p := range polygons {
			tiles = appendTiles(tiles, tile{p.Bound(), p, i}, maxTileDepth)
		}
	}
	return branch(tiles)
}

func appendTiles(tiles []tile, t tile, depth int) []tile {
	points := countPoints(t.polygon)
	if points == 0 {
		return tiles
	}
	if depth == 0 || points <= tilePoints {
		return append(tiles, t)
	}
	axis := longerAxis(t.bound)
	low, high := t.bound, t.bound
	low.Max[axis], high.Min[axis] = t.bound.Center()[axis], t.bound.Center()[axis]
	a, b := t.within(low), t.within(high)
	if points <= maxTilePoints && countPoints(a.polygon)+countPoints(b.polygon) > points*3/2 {
		return append(tiles, t)
	}
	return appendTiles(appendTiles(tiles, a, depth-1), b, depth-1)
}

func (t tile) within(b orb.Bound) tile {
	// Clipping overwrites its input, and leaves spare capacity in its output.
	return tile{b, clip.Polygon(b.Pad(tileMargin), t.polygon.Clone()).Clone(), t.area}
}

func countPoints(p orb.Polygon) (n int) {
	for _, ring := range p {
		n += len(ring)
	}
	return n
}

func longerAxis(b orb.Bound) int {
	if b.Top()-b.Bottom() > b.Right()-b.Left() {
		return 1
	}
	return 0
}

func branch(tiles []tile) *index {
	if len(tiles) == 0 {
		return nil
	}
	x := &index{bound: tiles[0].bound}
	for _, t := range tiles {
		x.bound = x.bound.Union(t.bound)
	}
	if len(tiles) <= leafSize {
		x.tiles = tiles
		return x
	}
	axis := longerAxis(x.bound)
	slices.SortFunc(tiles, func(a, b tile) int { return cmp.Compare(a.bound.Center()[axis], b.bound.Center()[axis]) })
	x.low, x.high = branch(tiles[:len(tiles)/2]), branch(tiles[len(tiles)/2:])
	return x
}

// containing returns the areas that hold a point, in ascending order.
func (x *index) containing(p orb.Point) []int {
	areas := x.search(nil, p)
	slices.Sort(areas)
	return slices.Compact(areas)
}

func (x *index) search(areas []int, p orb.Point) []int {
	if x == nil || !x.bound.Contains(p) {
		return areas
	}
	for _, t := range x.tiles {
		if t.bound.Contains(p) && planar.PolygonContains(t.polygon, p) {
			areas = append(areas, t.area)
		}
	}
	return x.high.search(x.low.search(areas, p), p)
}
