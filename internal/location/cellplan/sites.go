package cellplan

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"

	"github.com/pcscf/pcscf/internal/base/inputfile"
	"github.com/pcscf/pcscf/internal/location"
)

const (
	// A row without a radius gets one that covers most cells outside a city, and a sector without a width a third of the circle.
	usualRadius, usualOpening = 5000, 120
	maxRadius                 = 200_000
)

// Sites says where cells are. It is immutable. The nil Sites knows none.
type Sites struct {
	Summary Summary
	name    string
	sheets  []string
	index   Index[location.Site]
}

var sitesKind = Kind{Fields: []Field{latitude, longitude, radius, azimuth, beamwidth}, Sample: "plmn,tac,cell,lat,lon,radius,azimuth,beamwidth"}

// LoadSites reads a CSV file or a workbook. The error lists the mistakes, one to a line.
func LoadSites(path string) (sites *Sites, warnings []string, err error) {
	return inputfile.Load(path, readSites)
}

func readSites(f *inputfile.File, data []byte) *Sites {
	s := &Sites{name: f.Name()}
	var nowhere, noRadius, noNetwork, repeated inputfile.Tally
	s.Summary = Read(f, data, sitesKind, func(r *Row) {
		site := r.site()
		switch {
		case !r.Sound():
			return
		case site.Lat == 0 && site.Lon == 0:
			nowhere.Add(r.Line)
			return
		case !r.Cells.HasID && r.Cells.TAC == 0:
			f.ReportLine(r.Line, "it names no cell and no tracking area")
		case r.Cells.PLMN == "":
			noNetwork.Add(r.Line)
		case r.Cells.HasID: // a cell stays where it is when it joins another tracking area
			r.Cells.TAC = 0
		}
		if site.Radius == 0 {
			site.Radius = usualRadius
			noRadius.Add(r.Line)
		}
		s.index.Add(r.Cells, r.Line, site)
	})
	rows := len(s.index.All())
	s.index.Sort(func(first, later *Entry[location.Site]) {
		if site, added := first.Value.With(later.Value); added {
			first.Value = site
		} else {
			repeated.Add(later.Line)
		}
	})
	if repeated.Count > 2 && repeated.Count > rows/2 {
		f.ReportLine(repeated.First, "most rows put an earlier row's cell somewhere else; if the cells are numbered within each node, name that column enb or gnb")
	} else if rows == 0 && !f.Failed() {
		f.Warn("it has no LTE or NR cell with a position")
	}
	f.WarnOf(repeated, "an earlier row puts this cell far from here, and holds")
	f.WarnOf(nowhere, "the row has no position, and is left out")
	f.WarnOf(noRadius, fmt.Sprintf("the row has no radius from 10 m to 200 km, and gets %d m", usualRadius))
	f.WarnOf(noNetwork, "the row has no PLMN, so it matches the cells of any network")
	s.sheets = f.Sheets
	return s
}

func (r *Row) site() location.Site {
	lat, lon := r.angle(latitude, 90, "N", "S"), r.angle(longitude, 180, "E", "W")
	if r.values[latitude] == "" != (r.values[longitude] == "") {
		r.Check(r.first(latitude, longitude), errors.New("a position needs both its latitude and its longitude"))
	}
	scale := 1.0
	if c := r.from[radius]; c != nil && c.unit == "km" {
		scale = 1000
	}
	metres := r.measure(radius, 0, math.MaxInt32) * scale
	if metres > maxRadius || metres < 10 && !strings.ContainsAny(r.values[radius], ".,") { // a public database has such guesses
		metres = 0
	} else if 0 < metres && metres < 10 {
		r.Check(radius, errors.New("it is under 10 m; write metres without a separator, or name the column radius_km"))
	}
	site := location.Site{Lat: lat, Lon: lon, Radius: float32(metres)}
	opening := r.measure(beamwidth, 0, 360)
	if r.values[azimuth] != "" && opening < 360 && !isOneOf(r.values[azimuth], "omni", "-1") {
		site.Azimuth, site.Opening = float32(math.Mod(r.measure(azimuth, -360, 360)+360, 360)), float32(opening)
		if opening == 0 {
			site.Opening = usualOpening
		}
	}
	return site
}

// measure takes a decimal comma too. It returns 0 for an empty field.
func (r *Row) measure(f Field, least, most float64) float64 {
	if r.values[f] == "" {
		return 0
	}
	value, err := strconv.ParseFloat(strings.Replace(strings.TrimSuffix(r.values[f], "°"), ",", ".", 1), 64)
	if err != nil || !(least <= value && value <= most) {
		r.Check(f, fmt.Errorf("write a number from %v to %v", least, most))
		return 0
	}
	return value
}

var sexagesimal = regexp.MustCompile(`^([NSEW]?) *(\d+(?:\.\d+)?)(?:[°º: ] *(?:(\d+(?:\.\d+)?)(?:['′’: ] *(?:(\d+(?:\.\d+)?)(?:"|''|″|”)?)?)?)?)? *([NSEW]?)$`)

// angle takes decimal degrees, or a form such as 48°07'12"N.
func (r *Row) angle(f Field, most float64, positive, negative string) float64 {
	text := r.values[f]
	if !strings.ContainsAny(text, "NSEW") {
		return r.measure(f, -most, most)
	}
	parts := sexagesimal.FindStringSubmatch(strings.Replace(text, ",", ".", 1))
	if parts == nil {
		return r.measure(f, -most, most)
	}
	var degrees float64
	for i, unit := range [...]float64{1, 60, 3600} {
		value, _ := strconv.ParseFloat(parts[2+i], 64)
		degrees += value / unit
	}
	switch side := parts[1] + parts[5]; {
	case degrees > most || side != positive && side != negative:
		r.Check(f, fmt.Errorf("write up to %v degrees, %s or %s", most, positive, negative))
	case side == negative:
		return -degrees
	}
	return degrees
}

// Find returns the site of a cell, else of its node or its tracking area, and the row that gives it.
func (s *Sites) Find(c location.Cell) (site location.Site, row Origin, found bool) {
	if s == nil {
		return site, row, false
	}
	for e := range s.index.Matching(c) {
		return e.Value, s.OriginOf(e), true
	}
	return site, row, false
}

// All returns every site.
func (s *Sites) All() []Entry[location.Site] {
	if s == nil {
		return nil
	}
	return s.index.All()
}

// Networks returns those that have a site, as they are written.
func (s *Sites) Networks() string { return fmt.Sprint(s.index.Networks()) }

// Origin is a row of a file.
type Origin struct {
	File   string
	Sheets []string
	Line   inputfile.Line
}

func (o Origin) String() string { return o.File + " " + o.Line.In(o.Sheets) }

// OriginOf returns the row of a site.
func (s *Sites) OriginOf(e *Entry[location.Site]) Origin { return Origin{s.name, s.sheets, e.Line} }
