package psap

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/paulmach/orb"
	"github.com/paulmach/orb/geo"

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

func readAreas(f *file, text []byte) areaTable {
	var outlines []outline
	for i, ft := range readFeatures(f, text) {
		label := fmt.Sprintf("feature %d", i+1)
		if name, _ := ft.property("name"); name != "" {
			label += fmt.Sprintf(" %.40q", name)
		}
		o, errs := ft.outline()
		for _, err := range errs {
			f.report(i, "%s: %v", label, err)
		}
		if len(errs) == 0 {
			o.area.origin = f.name() + " " + label
			outlines = append(outlines, o)
		}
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

func readFeatures(f *file, text []byte) []feature {
	lineAt := func(offset int64) int { return 1 + bytes.Count(text[:min(int(offset), len(text))], []byte("\n")) }
	var root geoJSON
	err := json.Unmarshal(text, &root)
	syntax, malformed := errors.AsType[*json.SyntaxError](err)
	mistyped, _ := errors.AsType[*json.UnmarshalTypeError](err)
	switch crs := root.CRS.Properties.Name; {
	case malformed:
		f.reportLine(lineAt(max(0, syntax.Offset-1)), "not JSON: %v", err)
	case mistyped != nil && mistyped.Field != "":
		f.reportLine(lineAt(mistyped.Offset), "not GeoJSON: %s cannot be a JSON %s", memberName(mistyped.Field), mistyped.Value)
	case crs != "" && !strings.HasSuffix(crs, "CRS84") && !strings.HasSuffix(crs, ":4326"):
		f.report(0, "the coordinates are in %.60q; export them as WGS 84 (EPSG:4326)", crs)
	case strings.EqualFold(root.Type, "FeatureCollection") && root.Features != nil:
		return root.Features
	case strings.EqualFold(root.Type, "Feature"):
		return []feature{{Type: root.Type, Properties: root.Properties, Geometry: root.Geometry}}
	default:
		f.reportLine(1, "not a GeoJSON FeatureCollection with features")
	}
	return nil
}

// property returns the text of a property in any letter case, as a shapefile has its names in capitals.
func (ft feature) property(name string) (value string, err error) {
	for _, key := range slices.Sorted(maps.Keys(ft.Properties)) {
		if !strings.EqualFold(trim(key), name) {
			continue
		}
		var text string
		if json.Unmarshal(ft.Properties[key], &text) != nil {
			return "", errors.New("it must be a string")
		}
		text = trim(text)
		if value != "" && text != "" && text != value {
			return "", errors.New("it is given twice")
		} else if text != "" {
			value = text
		}
	}
	return value, nil
}

func (ft feature) outline() (o outline, errs []error) {
	read := func(name string, parse func(string) error) {
		value, err := ft.property(name)
		if err != nil {
			errs = append(errs, fmt.Errorf("property %s: %w", name, err))
		} else if err := parse(value); err != nil {
			errs = append(errs, fmt.Errorf("property %s %.60q: %w", name, value, err))
		}
	}
	read("psap", func(value string) error { return o.area.psap.UnmarshalText([]byte(value)) })
	read("service", func(value string) (err error) {
		o.area.service, err = parseService(value)
		return err
	})
	var err error
	o.polygons, err = ft.Geometry.polygons()
	if err != nil {
		return o, append(errs, err)
	}
	o.size = geo.Area(o.polygons)
	return o, errs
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
