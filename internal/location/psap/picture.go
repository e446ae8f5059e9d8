package psap

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"html"
	"math"
	"slices"
	"strings"

	"github.com/paulmach/orb"
	"github.com/paulmach/orb/geo"

	"github.com/pcscf/pcscf/internal/location"
	"github.com/pcscf/pcscf/internal/location/cellplan"
)

const (
	// The map's longer side, its margin, and a line of the legend, in pixels.
	mapSize, mapMargin, legendLine = 1000.0, 30.0, 20.0
	maxLegend                      = 24
	// With more sites than this, they are dots and not shapes.
	maxShapes = 2000
)

// picture is an SVG document, on an equirectangular projection.
type picture struct {
	out    bytes.Buffer
	bound  orb.Bound
	xScale float64 // pixels for a degree
	yScale float64
}

func (p *picture) add(format string, args ...any) { fmt.Fprintf(&p.out, format+"\n", args...) }

func (p *picture) project(point orb.Point) (x, y float64) {
	return mapMargin + (point.Lon()-p.bound.Left())*p.xScale, mapMargin + (p.bound.Top()-point.Lat())*p.yScale
}

// text is fit for an element. An operator's file may hold anything.
func text(s string) string {
	return html.EscapeString(strings.Map(func(r rune) rune { return max(r, ' ') }, strings.ToValidUTF8(s, "?")))
}

// Picture draws the areas, the sites and a caller as one SVG document that needs no other file. The Table may be nil.
func (t *Table) Picture(sites *cellplan.Sites, caller location.Position) ([]byte, error) {
	var bounds []orb.Bound
	if t.hasAreas() {
		bounds = append(bounds, t.areas.index.bound)
	}
	if all := sites.All(); len(all) > 0 {
		bounds = append(bounds, geo.BoundPad(boundOf(all), float64(all[0].Value.Radius)))
	}
	if bounds == nil {
		return nil, errors.New("there is nothing to draw without psap.areas or location.cells")
	}
	if caller.HasPoint {
		bounds = append(bounds, orb.Point{caller.Lon, caller.Lat}.Bound())
	}
	p := &picture{bound: bounds[0]}
	for _, b := range bounds {
		p.bound = p.bound.Union(b)
	}
	squeeze := max(0.1, math.Cos(p.bound.Center().Lat()*math.Pi/180))
	p.yScale = mapSize / max((p.bound.Right()-p.bound.Left())*squeeze, p.bound.Top()-p.bound.Bottom())
	p.xScale = p.yScale * squeeze

	legend := []legendEntry{{"none", "Drawn " + boundText(p.bound) + "; north is up"}}
	if t.hasAreas() {
		legend = append(legend, p.drawAreas(t.areas.areas)...)
	}
	legend = append(legend, p.drawSites(t, sites)...)
	if caller.HasPoint {
		x, y := p.project(orb.Point{caller.Lon, caller.Lat})
		p.add(`<path d="M%.1f %.1fm-9 0h18m-9 -9v18" stroke="#000" stroke-width="3"/>`, x, y)
		legend = append(legend, legendEntry{"#000", "Cross: the caller, at " + caller.String()})
	}
	return p.finish(legend), nil
}

type legendEntry struct{ colour, label string }

func (p *picture) finish(legend []legendEntry) []byte {
	_, bottom := p.project(p.bound.Min)
	for _, entry := range legend {
		bottom += legendLine
		p.add(`<rect x="%.0f" y="%.0f" width="12" height="12" fill="%s"/><text x="%.0f" y="%.0f">%s</text>`, mapMargin, bottom, entry.colour, mapMargin+legendLine, bottom+11, text(entry.label))
	}
	width, height := mapSize+2*mapMargin, bottom+mapMargin
	return fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %.0f %.0f" font-family="sans-serif" font-size="13">`+"\n"+
		`<title>Areas and cells</title><rect width="100%%" height="100%%" fill="#fff"/>`+"\n%s</svg>\n", width, height, &p.out)
}

// drawAreas gives each PSAP a colour, and puts the smaller areas on top.
func (p *picture) drawAreas(areas []area) (legend []legendEntry) {
	colours := map[URI]string{}
	for _, a := range slices.Backward(areas) {
		if colours[a.psap] == "" {
			colours[a.psap] = colour(len(colours))
			legend = append(legend, legendEntry{colours[a.psap], string(a.psap)})
		}
		style := `fill-opacity=".4"`
		if !a.inForce() || a.service != "" && a.service != "sos" {
			style = `fill-opacity=".12" stroke-dasharray="5 3"`
		}
		p.add(`<path d="%s" fill="%s" fill-rule="evenodd" stroke="#444" stroke-width=".7" %s><title>%s</title></path>`,
			p.outline(slices.Concat(a.polygons...)...), colours[a.psap], style, text(fmt.Sprintf("%s: %s, %s", a.origin, cmp.Or(a.service, "sos"), a.psap)))
	}
	if len(legend) > maxLegend {
		legend = append(legend[:maxLegend:maxLegend], legendEntry{"none", fmt.Sprint("and ", len(legend)-maxLegend, " more PSAPs; point at an area to see its own")})
	}
	return append(legend, legendEntry{"none", "Dashed: an area for one service, or one that is not in force"})
}

// colour goes round the hues by the golden angle, so that neighbours differ.
func colour(n int) string {
	const goldenAngle = 2.39996
	level := func(offset float64) int { return int(150 + 90*math.Cos(float64(n)*goldenAngle+2*math.Pi*offset/3)) }
	return fmt.Sprintf("#%02x%02x%02x", level(1), level(0), level(2))
}

// outline leaves out the points that would fall on the last.
func (p *picture) outline(rings ...orb.Ring) string {
	var path []byte
	for _, ring := range rings {
		command, lastX, lastY := 'M', math.Inf(1), 0.0
		for _, point := range ring {
			if x, y := p.project(point); math.Abs(x-lastX)+math.Abs(y-lastY) >= 0.5 {
				path = fmt.Appendf(path, "%c%.1f %.1f", command, x, y)
				command, lastX, lastY = 'L', x, y
			}
		}
		path = append(path, 'z')
	}
	return string(path)
}

// drawSites draws those outside every area in red, and last. Sites that fall on one spot share a dot.
func (p *picture) drawSites(t *Table, sites *cellplan.Sites) (legend []legendEntry) {
	all, kinds := sites.All(), [2][]int{}
	for i, e := range all {
		if t.hasAreas() && !t.covers(e.Value.Centre()) {
			kinds[1] = append(kinds[1], i)
		} else {
			kinds[0] = append(kinds[0], i)
		}
	}
	for kind, entry := range [...]legendEntry{{"#234", "Cells"}, {"#e00", "Cells that no area for sos covers"}} {
		var dots []byte
		drawn := map[[2]int]bool{}
		for _, i := range kinds[kind] {
			site, centre := all[i].Value, all[i].Value.Centre()
			if len(all) <= maxShapes {
				p.add(`<path d="%s" fill="%s" fill-opacity=".07" stroke="%[2]s" stroke-width=".5"><title>%s</title></path>`, p.outline(ringOf(site)), entry.colour, text(sites.OriginOf(&all[i]).String()))
			}
			x, y := p.project(orb.Point{centre.Lon, centre.Lat})
			if spot := [2]int{int(x / 3), int(y / 3)}; !drawn[spot] {
				drawn[spot], dots = true, fmt.Appendf(dots, "M%.0f %.0fh.1", x, y)
			}
		}
		if dots != nil {
			p.add(`<path d="%s" stroke="%s" stroke-width="%d" stroke-linecap="round"/>`, dots, entry.colour, 3+2*kind)
			legend = append(legend, legendEntry{entry.colour, fmt.Sprintf("%s: %d", entry.label, len(kinds[kind]))})
		}
	}
	return legend
}

func ringOf(s location.Site) (ring orb.Ring) {
	const steps = 24
	opening := float64(cmp.Or(s.Opening, 360))
	if s.Opening != 0 {
		ring = append(ring, s.Antenna())
	}
	for i := range steps + 1 {
		ring = append(ring, geo.PointAtBearingAndDistance(s.Antenna(), float64(s.Azimuth)+opening*(float64(i)/steps-0.5), float64(s.Radius)))
	}
	return ring
}
