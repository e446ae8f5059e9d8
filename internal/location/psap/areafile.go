package psap

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/paulmach/orb"
	"github.com/paulmach/orb/geo"

	"github.com/pcscf/pcscf/internal/base/inputfile"
	"github.com/pcscf/pcscf/internal/base/textfile"
	"github.com/pcscf/pcscf/internal/location"
)

// The GeoJSON objects (RFC 7946) are declared here because orb's reader fills a
// short position with zeros, cannot name the feature at fault, and links in BSON.
type (
	geoJSON struct {
		Type       string
		Properties map[string]json.RawMessage // for a file of one feature
		Geometry   geometry                   // likewise
		Features   []feature
		CRS        struct{ Properties struct{ Name string } }
	}
	feature struct {
		Type       string
		Properties map[string]json.RawMessage
		Geometry   geometry
	}
	geometry struct {
		Type        string
		Coordinates json.RawMessage
	}
	position orb.Point
)

func readAreas(f *inputfile.File, data []byte) areaTable {
	var outlines []outline
	properties := propertyReader{file: f, warned: map[string]bool{}}
	features := readFeatures(f, textfile.Decode(data))
	for i, ft := range features {
		a, errs := properties.read(i, ft.Properties)
		var err error
		a.polygons, err = ft.Geometry.polygons()
		if err != nil {
			errs = append(errs, err)
		}
		for _, err := range errs {
			f.Report(i, "%s: %v", a.origin, err)
		}
		if len(errs) == 0 {
			a.origin = f.Name() + " " + a.origin
			outlines = append(outlines, outline{a, geo.Area(a.polygons)})
		}
	}
	if len(features) == 0 {
		f.Warn("it has no areas")
	}
	return newAreaTable(outlines)
}

// memberName names a field of geoJSON in a message, and says so if it belongs to a lone feature.
func memberName(field string) string {
	field = strings.ToLower(field)
	if top, _, _ := strings.Cut(field, "."); top == "features" || top == "crs" {
		return field
	}
	return "feature." + field
}

func readFeatures(f *inputfile.File, text []byte) []feature {
	lineAt := func(offset int64) inputfile.Line {
		return inputfile.Line(1 + bytes.Count(text[:min(int(offset), len(text))], []byte("\n")))
	}
	var root geoJSON
	err := json.Unmarshal(text, &root)
	syntax, malformed := errors.AsType[*json.SyntaxError](err)
	mistyped, _ := errors.AsType[*json.UnmarshalTypeError](err)
	switch crs := root.CRS.Properties.Name; {
	case malformed:
		f.ReportLine(lineAt(max(0, syntax.Offset-1)), "not JSON: %v", err)
	case mistyped != nil && mistyped.Field != "":
		f.ReportLine(lineAt(mistyped.Offset), "not GeoJSON: %s cannot be a JSON %s", memberName(mistyped.Field), mistyped.Value)
	case crs != "" && !strings.HasSuffix(crs, "CRS84") && !strings.HasSuffix(crs, ":4326"):
		f.Report(0, "the coordinates are in %.60q; export them as WGS 84 (EPSG:4326)", crs)
	case strings.EqualFold(root.Type, "FeatureCollection") && root.Features != nil:
		return root.Features
	case strings.EqualFold(root.Type, "Feature"):
		return []feature{{Type: root.Type, Properties: root.Properties, Geometry: root.Geometry}}
	default:
		f.ReportLine(1, "not a GeoJSON FeatureCollection with features")
	}
	return nil
}

func (g geometry) polygons() (orb.MultiPolygon, error) {
	var parts [][][]position
	var err error
	switch strings.ToLower(g.Type) {
	case "polygon":
		parts = make([][][]position, 1)
		err = json.Unmarshal(g.Coordinates, &parts[0])
	case "multipolygon":
		err = json.Unmarshal(g.Coordinates, &parts)
	default:
		return nil, fmt.Errorf("the geometry is %.40q; it must be a Polygon or a MultiPolygon", g.Type)
	}
	if errors.Is(err, errPosition) {
		return nil, err
	} else if err != nil || len(parts) == 0 {
		return nil, fmt.Errorf("the coordinates are missing, or not nested as those of a %s", g.Type)
	}
	polygons := make(orb.MultiPolygon, len(parts))
	for i, rings := range parts {
		for _, positions := range rings {
			ring := make(orb.Ring, len(positions))
			for j, p := range positions {
				ring[j] = orb.Point(p)
			}
			polygons[i] = append(polygons[i], ring)
		}
		if err := checkPolygon(polygons[i]); err != nil {
			return nil, err
		}
	}
	return polygons, nil
}

var errPosition = errors.New("a position must be [longitude, latitude] in WGS 84 degrees")

// UnmarshalJSON reads a longitude and a latitude, and ignores an altitude.
func (p *position) UnmarshalJSON(data []byte) error {
	rest, sound := bytes.CutPrefix(bytes.TrimSuffix(data, []byte("]")), []byte("["))
	for i := range p {
		var number []byte
		var err error
		number, rest, _ = bytes.Cut(rest, []byte(","))
		p[i], err = strconv.ParseFloat(string(bytes.TrimSpace(number)), 64)
		sound = sound && err == nil
	}
	if !sound || !location.OnEarth(orb.Point(*p)) {
		return fmt.Errorf("%w, not %.40s", errPosition, bytes.Join(bytes.Fields(data), nil))
	}
	return nil
}
