package psap

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/paulmach/orb"
	"github.com/paulmach/orb/planar"

	"github.com/pcscf/pcscf/internal/base/inputfile"
)

const psapA = `"psap":"sip:a@x"`

func collection(features ...string) string {
	return `{"type":"FeatureCollection","features":[` + "\n" + strings.Join(features, ",\n") + "]}"
}

func featureOf(properties, kind, coordinates string) string {
	return fmt.Sprintf(`{"type":"Feature","properties":{%s},"geometry":{"type":%q,"coordinates":%s}}`, properties, kind, coordinates)
}

func areaOf(properties string, rings ...string) string {
	return featureOf(properties, "Polygon", "["+strings.Join(rings, ",")+"]")
}

func square(west, south, side float64) string {
	return fmt.Sprintf("[[%v,%v],[%v,%[2]v],[%[3]v,%v],[%[1]v,%[4]v],[%[1]v,%v]]", west, south, west+side, south+side)
}

var areaFiles = map[string]string{
	"hole":            collection(areaOf(psapA, square(20, 0, 10), square(24, 4, 2))),
	"lone feature":    areaOf(psapA, square(20, 0, 3)),
	"from a GIS":      "\uFEFF" + `{"crs":{"properties":{"name":"urn:ogc:def:crs:OGC:1.3:CRS84"}},` + collection(areaOf(`"NAME":7,"PSAP":" sip:a@x ","SERVICE":null`, square(20, 0, 3)))[1:],
	"clockwise in 3D": collection(areaOf(psapA, "[[20,0,9],[20,3,9],[23,3,9],[23,3,9],[ 2.3e1 , 0 , 9 ],[20,0,9]]")),
	"multipolygon":    collection(featureOf(psapA, "MultiPolygon", "[["+square(0, 0, 1)+"],["+square(20, 0, 3)+"]]")),
	"world with hole": collection(areaOf(psapA, "[[-180,-90],[180,-90],[180,90],[-180,90],[-180,-90]]", square(24, 4, 2))),
}

func TestAreaFormsReadTheSame(t *testing.T) {
	for name, text := range areaFiles {
		table := mustLoad(t, Files{Areas: write(t, "areas.geojson", text)})
		inside, border, outside := table.Choose(Query{Position: at(1, 21)}), table.Choose(Query{Position: at(1, 20)}), table.Choose(Query{Position: at(5, 25)})
		if users(inside) != "a default" || users(border) != "a default" || users(outside) != "default" {
			t.Errorf("%s: inside %v, on the border %v, outside %v", name, inside, border, outside)
		}
	}
}

func TestBadAreasNameTheFeature(t *testing.T) {
	good := areaOf(psapA, square(0, 0, 1))
	for bad, want := range map[string]string{
		areaOf(`"name":"Hill"`, square(0, 0, 1)):             `feature 2 "Hill": property psap "": write a PSAP`,
		areaOf(`"psap":112`, square(0, 0, 1)):                "feature 2: property psap: it must be a string",
		areaOf(psapA+`,"PSAP":"sip:b@x"`, square(0, 0, 1)):   "feature 2: property psap: it is given twice",
		areaOf(psapA+`,"service":"fire"`, square(0, 0, 1)):   `feature 2: property service "fire"`,
		featureOf(psapA, "Point", "[1,2]"):                   `feature 2: the geometry is "Point"`,
		featureOf(psapA, "MultiPolygon", "null"):             "feature 2: the coordinates are missing",
		areaOf(psapA):                                        "feature 2: a polygon has no ring",
		areaOf(psapA, "[[0,0],[1,1],[0,0]]"):                 "feature 2: a ring has fewer than four",
		areaOf(psapA, "[[0,0],[1,0],[1,1],[0,1]]"):           "feature 2: the ring that starts at [0, 0] is not closed",
		areaOf(psapA, "[[0,0],[1],[1,1],[0,0]]"):             "feature 2: a position must be",
		areaOf(psapA, "[[0,0],[1,null],[1,1],[0,0]]"):        "feature 2: a position must be",
		areaOf(psapA, square(500000, 4000000, 10)):           "feature 2: a position must be",
		areaOf(psapA, "[[0,0],[3,2],[3,0],[0,1],[0,0]]"):     "feature 2: the boundary crosses itself",
		areaOf(psapA, square(0, 0, 2), square(1, 1, 2)):      "feature 2: the boundary crosses itself",
		areaOf(psapA, square(0, 0, 2), square(5, 5, 1)):      "feature 2: the hole at [5, 5] is outside",
		areaOf(psapA, "[[0,0],[1,1],[2,2],[0,0]]"):           "feature 2: the polygon at [0, 0] encloses nothing",
		areaOf(psapA, "[[179,0],[-179,0],[-179,1],[179,0]]"): "feature 2: the edge from [179, 0] spans more than 180",
		`{"type":"Feature",}`:                                "line 3: not JSON",
		`{"geometry":[]}`:                                    "line 3: not GeoJSON",
	} {
		wantErrors(t, Files{Areas: write(t, "areas.geojson", collection(good, bad, good))}, want)
	}
	for text, want := range map[string]string{
		"":   "line 1: not JSON",
		"[]": "line 1: not a GeoJSON FeatureCollection",
		`{"crs":{"properties":{"name":"EPSG:3857"}},` + collection(good)[1:]: `the coordinates are in "EPSG:3857"`,
	} {
		wantErrors(t, Files{Areas: write(t, "areas.geojson", text)}, want)
	}
}

// star returns a ring whose points lie between inner and outer from the centre.
func star(r *rand.Rand, centre orb.Point, inner, outer float64, points int) orb.Ring {
	ring := make(orb.Ring, points, points+1)
	for i := range ring {
		sin, cos := math.Sincos(2 * math.Pi * float64(i) / float64(points))
		radius := inner + r.Float64()*(outer-inner)
		ring[i] = orb.Point{centre[0] + radius*cos, centre[1] + radius*sin}
	}
	return append(ring, ring[0])
}

func TestIndexAgreesWithBruteForce(t *testing.T) {
	var hits, inHoles int
	for seed := range uint64(12) {
		r := rand.New(rand.NewPCG(seed, 0))
		anywhere := func() orb.Point { return orb.Point{r.Float64()*20 - 10, r.Float64()*20 - 10} }
		areas := make([]orb.MultiPolygon, 1+r.IntN(30))
		for i := range areas {
			for range 1 + r.IntN(3) {
				// The larger polygons have enough points to be cut into tiles.
				centre, size, points := anywhere(), 0.5+r.Float64()*6, []int{8, 20, 60, 900}[r.IntN(4)]
				polygon := orb.Polygon{star(r, centre, size/2, size, points)}
				for _, side := range []float64{-1, 1}[:r.IntN(3)] {
					polygon = append(polygon, star(r, orb.Point{centre[0] + side*size/5, centre[1]}, size/10, size/6, points))
				}
				if err := checkPolygon(polygon); err != nil {
					t.Fatalf("seed %d: %v", seed, err)
				}
				areas[i] = append(areas[i], polygon)
			}
		}
		x := newIndex(areas)
		for n := range 400 {
			p, some := anywhere(), areas[r.IntN(len(areas))][0]
			switch n % 4 {
			case 0:
				p[n/4%2] = some.Bound().Center()[n/4%2] // on a cut between tiles
			case 1:
				p = some[0][r.IntN(len(some[0]))]
			}
			var want []int
			for i, polygons := range areas {
				if planar.MultiPolygonContains(polygons, p) {
					want = append(want, i)
				} else if planar.RingContains(polygons[0][0], p) {
					inHoles++
				}
			}
			if got := x.containing(p); !slices.Equal(got, want) {
				t.Fatalf("seed %d, point %v: got %v, want %v", seed, p, got, want)
			}
			hits += len(want)
		}
	}
	if hits < 1000 || inHoles < 50 {
		t.Errorf("only %d points in areas and %d in holes", hits, inHoles)
	}
}

func TestACutAcrossABayAddsNoBorder(t *testing.T) {
	// A letter C, which the first cut crosses at longitude 5.
	ring := orb.Ring{{10, 0}, {10, 1}, {1, 1}, {1, 3}, {10, 3}, {10, 4}, {0, 4}}
	for i := range maxTilePoints {
		ring = append(ring, orb.Point{10 * float64(i) / maxTilePoints, 0})
	}
	x := newIndex([]orb.MultiPolygon{{{append(ring, ring[0])}}})
	if bay, land := x.containing(orb.Point{5, 2}), x.containing(orb.Point{5, 3.5}); len(bay) != 0 || len(land) != 1 {
		t.Errorf("in the bay %v, on land %v", bay, land)
	}
}

func FuzzAreas(f *testing.F) {
	for _, text := range areaFiles {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		table := Table{areas: readAreas(new(inputfile.File), text), fallback: fallback}
		checkCandidates(t, table.Choose(Query{Position: at(1, 21)}))
	})
}
