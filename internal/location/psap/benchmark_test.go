package psap

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/paulmach/orb"

	"github.com/pcscf/pcscf/internal/location/cellplan"
)

const (
	benchmarkCells = 500_000
	benchmarkSide  = 100 // areas along each side of a square of ten degrees
)

// nationalFiles writes 500,000 cells, and 10,000 overlapping polygons of 64 points, one in ten with a hole.
func nationalFiles(b *testing.B) Files {
	r := rand.New(rand.NewPCG(1, 0))
	var cells strings.Builder
	cells.WriteString(head + "001-01,,,,sip:national@psap.example\n,,,sos.marine,sip:coast@psap.example\n")
	for _, id := range r.Perm(benchmarkCells) {
		fmt.Fprintf(&cells, "001-01,%d,0x%X,,sip:psap-%d@psap.example\n", 1+id/100, id, id/1000)
	}
	var features []string
	for i := range benchmarkSide * benchmarkSide {
		centre := orb.Point{10 + float64(i%benchmarkSide)/10, 40 + float64(i/benchmarkSide)/10}
		rings := []string{ringJSON(star(r, centre, 0.06, 0.09, 64))}
		if i%10 == 0 {
			rings = append(rings, ringJSON(star(r, centre, 0.01, 0.02, 16)))
		}
		features = append(features, areaOf(fmt.Sprintf(`"psap":"sip:area-%d@psap.example"`, i), rings...))
	}
	return Files{Cells: write(b, "psaps.csv", cells.String()), Areas: write(b, "areas.geojson", collection(features...))}
}

func ringJSON(ring orb.Ring) string {
	positions := make([]string, len(ring))
	for i, p := range ring {
		positions[i] = fmt.Sprintf("[%.6f,%.6f]", p[0], p[1])
	}
	return "[" + strings.Join(positions, ",") + "]"
}

func BenchmarkLoad(b *testing.B) {
	files := nationalFiles(b)
	b.ReportAllocs()
	for b.Loop() {
		mustLoad(b, files)
	}
}

// nationalSites is 500,000 sectors among those polygons, as a planning tool exports them.
func nationalSites() string {
	r := rand.New(rand.NewPCG(3, 0))
	var sites strings.Builder
	sites.WriteString("Site name,MCC,MNC,TAC,eNodeB ID,Local cell,Latitude,Longitude,Range,Azimuth,Beamwidth\n")
	for _, id := range r.Perm(benchmarkCells) {
		fmt.Fprintf(&sites, "Site %d,001,01,%d,%d,%d,%.6f,%.6f,3000,%d,120\n", id>>8, 1+id/100, id>>8, id&0xff, 40+r.Float64()*10, 10+r.Float64()*10, id%3*120)
	}
	return sites.String()
}

func BenchmarkLoadSites(b *testing.B) {
	path := write(b, "sites.csv", nationalSites())
	for b.Loop() {
		if sites, _, err := cellplan.LoadSites(path); err != nil || len(sites.All()) != benchmarkCells {
			b.Fatal(err)
		}
	}
}

// A call with only a cell, by the sites and the areas.
func BenchmarkChooseBySite(b *testing.B) {
	sites, _ := mustLoadSites(b, nationalSites())
	table, r, found := mustLoad(b, Files{Areas: nationalFiles(b).Areas}), rand.New(rand.NewPCG(2, 0)), 0
	b.ReportAllocs()
	for b.Loop() {
		id := r.Uint64N(benchmarkCells)
		found += min(1, len(table.Choose(Query{Service: "sos.fire", Cell: cell("00101", uint32(1+id/100), id), Sites: sites}))-1)
	}
	b.ReportMetric(float64(found)/float64(b.N), "areas-found/op")
}

func BenchmarkChoose(b *testing.B) { benchmarkChoose(b, nationalFiles(b)) }

// One area, whose border has 100,000 points.
func BenchmarkChooseInASurveyedBorder(b *testing.B) {
	border := star(rand.New(rand.NewPCG(1, 0)), orb.Point{15, 45}, 4.999, 5, 100_000)
	benchmarkChoose(b, Files{Areas: write(b, "areas.geojson", areaOf(psapA, ringJSON(border)))})
}

func benchmarkChoose(b *testing.B, files Files) {
	table, r := mustLoad(b, files), rand.New(rand.NewPCG(2, 0))
	b.ReportAllocs()
	for b.Loop() {
		id := r.Uint64N(benchmarkCells)
		table.Choose(Query{Service: "sos.fire", Cell: cell("00101", uint32(1+id/100), id), Position: at(40+r.Float64()*10, 10+r.Float64()*10)})
	}
}
