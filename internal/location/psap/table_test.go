package psap

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/location"
)

const fallback URI = "sip:default@psap.example"

func write(tb testing.TB, name, text string) string {
	path := filepath.Join(tb.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		tb.Fatal(err)
	}
	return path
}

func mustLoad(tb testing.TB, files Files) *Table {
	tb.Helper()
	files.Default = fallback
	table, err := Load(files)
	if err != nil {
		tb.Fatal(err)
	}
	return table
}

// wantErrors checks that each line of the error has its text, after the file's name.
func wantErrors(t *testing.T, files Files, want ...string) {
	t.Helper()
	files.Default = fallback
	_, err := Load(files)
	if err == nil {
		t.Fatalf("no error; want %q", want)
	}
	matches := func(line, text string) bool { return strings.HasPrefix(line, files.Cells+files.Areas+": "+text) }
	if !slices.EqualFunc(strings.Split(err.Error(), "\n"), want, matches) {
		t.Errorf("got:\n%v\nwant %q", err, want)
	}
}

// users returns the user parts of the candidates.
func users(candidates []Candidate) string {
	var names []string
	for _, c := range candidates {
		name, _, _ := strings.Cut(strings.TrimPrefix(string(c.PSAP), "sip:"), "@")
		names = append(names, name)
	}
	return strings.Join(names, " ")
}

func cell(plmn identity.PLMN, tac uint32, id uint64) location.Cell {
	return location.Cell{PLMN: plmn, TAC: tac, ID: id, HasID: true}
}

func at(lat, lon float64) location.Position {
	return location.Position{Lat: lat, Lon: lon, HasPoint: true}
}

func TestOrderOfChoice(t *testing.T) {
	table := mustLoad(t, Files{
		Cells: write(t, "cells.csv", `plmn,tac,cell,service,psap
001-01,,,sos,sip:network@x
001-01,1,,,sip:tac@x
001-01,1,0,,sip:cell0@x
001-01,1,5,,sip:cell5@x
001-01,1,,sos.fire,sip:fire@x
001-01,2,,,sip:default@psap.example
001-01,3,,test.sos,sip:test@x
001-01,4,,,sip:large@x
001-001,,,,sip:mnc3@x
,9,,,sip:anytac9@x
,,,sos.marine,sip:coast@x
`),
		Areas: write(t, "areas.json", collection(
			areaOf(`"psap":"sip:large@x"`, square(0, 0, 10)),
			areaOf(`"psap":"sip:small@x","service":"sos"`, square(1, 1, 1)),
			areaOf(`"psap":"sip:hills@x","service":"sos.mountain"`, square(0, 0, 20)),
		)),
	})
	external := []Candidate{{PSAP: "sip:e1@x"}, {PSAP: "sip:e1@x"}, {PSAP: "sip:e2@x"}, {PSAP: "sip:e3@x"}}
	for name, c := range map[string]struct {
		Query
		want string
	}{
		"nothing known":             {Query{}, "default"},
		"most specific first":       {Query{Cell: cell("00101", 1, 5)}, "cell5 tac network default"},
		"unlisted cell":             {Query{Cell: cell("00101", 1, 6)}, "tac network default"},
		"no cell is not cell 0":     {Query{Cell: location.Cell{PLMN: "00101", TAC: 1}}, "tac network default"},
		"report without a TAC":      {Query{Cell: cell("00101", 0, 5)}, "cell5 network default"},
		"no TAC and unlisted":       {Query{Cell: cell("00101", 0, 4)}, "network default"},
		"cell in another TAC":       {Query{Cell: cell("00101", 8, 5)}, "network default"},
		"three-digit MNC":           {Query{Cell: cell("001001", 1, 5)}, "mnc3 default"},
		"TAC before PLMN":           {Query{Cell: cell("00101", 9, 1)}, "anytac9 network default"},
		"sub-service, then parent":  {Query{Service: "sos.fire.forest", Cell: cell("00101", 1, 5)}, "fire cell5 tac default"},
		"sub-service without a row": {Query{Service: "sos.police", Cell: cell("00101", 1, 6)}, "tac network default"},
		"service alone":             {Query{Service: "sos.marine"}, "coast default"},
		"default named sooner":      {Query{Cell: cell("00101", 2, 1)}, "default network"},
		"smaller area first":        {Query{Position: at(1.5, 1.5)}, "small large default"},
		"area for the sub-service":  {Query{Service: "sos.mountain", Position: at(1.5, 1.5)}, "hills small large default"},
		"outside the areas":         {Query{Position: at(15, 15), Cell: cell("00101", 8, 1)}, "network default"},
		"no point is not 0,0":       {Query{Position: location.Position{Civic: location.Civic{{Name: "country", Value: "AT"}}}}, "default"},
		"area before cell, once":    {Query{Position: at(5, 5), Cell: cell("00101", 4, 1)}, "large network default"},
		"test follows the live":     {Query{Service: "test.sos.fire", Cell: cell("00101", 1, 6)}, "fire tac network default"},
		"test row before any area":  {Query{Service: "test.sos.fire", Position: at(5, 5), Cell: cell("00101", 3, 1)}, "test large network default"},
		"live ignores a test row":   {Query{Cell: cell("00101", 3, 1)}, "network default"},
		"external leaves room":      {Query{External: external, Position: at(1.5, 1.5)}, "e1 e2 small default"},
	} {
		if got := users(table.Choose(c.Query)); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestSamplesExplainThemselves(t *testing.T) {
	table := mustLoad(t, Files{Cells: "../../../deploy/psap/psaps.csv", Areas: "../../../deploy/psap/areas.geojson"})
	var got []string
	for _, c := range table.Choose(Query{
		Service: emergency.Service("sos.fire.forest"), Position: at(48.5, 16.5), Cell: cell("00101", 1, 1),
		External: []Candidate{{PSAP: "tel:112", Source: SourceLRF}},
	}) {
		got = append(got, string(c.Source)+" "+string(c.PSAP)+": "+c.Why())
	}
	want := []string{
		"lrf tel:112: the LRF's answer",
		"cell sip:fire@north.example.org: psaps.csv line 5, sos.fire.forest falls back to sos.fire",
		`area sip:psap@north.example.org: areas.geojson feature 1 "North"`,
		"default sip:default@psap.example: the default",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
	if rows, areas := table.Size(); rows != 7 || areas != 3 || len(table.PSAPs()) != 9 {
		t.Errorf("%d rows, %d areas, PSAPs %q", rows, areas, table.PSAPs())
	}
}

func TestLoadReportsEveryFile(t *testing.T) {
	dir := t.TempDir()
	_, err := Load(Files{Cells: filepath.Join(dir, "missing.csv"), Areas: dir})
	for _, want := range []string{"a default PSAP is needed", "missing.csv", "name a regular file"} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

var uris = map[string]URI{
	"SIP:Fire@PSAP.Example:5070;transport=tcp": "sip:Fire@psap.example:5070;transport=tcp",
	"sips:[2001:DB8::1]:5061":                  "sips:[2001:db8::1]:5061",
	"sip:192.0.2.1":                            "sip:192.0.2.1",
	"Tel:+1-555-555-0100":                      "tel:+1-555-555-0100",
	"tel:112;phone-context=+43":                "tel:112;phone-context=+43",

	"": "", "psap@psap.example": "", "https://psap.example": "", "sip://psap.example": "", "sip:@x": "", "sip:a@": "",
	"sip:a@x;b@y": "", "sip:a@x,y": "", "sip:a@x?Route=y": "", "sip:a@x>": "", "sip:a@x\r\nTo: y": "", `sip:"a@x`: "",
	"sip:a@x:99999": "", "sip:192.0.2.256": "", "sip:0.0.0.0": "", "sip:ä@x": "", "tel:+": "", "tel:police": "",
}

func TestURI(t *testing.T) {
	for text, want := range uris {
		var got URI
		if err := got.UnmarshalText([]byte(text)); got != want || (err == nil) != (want != "") {
			t.Errorf("%q: got %q, %v", text, got, err)
		}
	}
}

func FuzzURI(f *testing.F) {
	for text := range uris {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		var u, again URI
		if u.UnmarshalText(text) == nil && (strings.ContainsAny(string(u), "<>\" \t\r\n\x00?") || again.UnmarshalText([]byte(u)) != nil || again != u) {
			t.Errorf("got %q, then %q", u, again)
		}
	})
}
