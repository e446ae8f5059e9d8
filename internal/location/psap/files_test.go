package psap

import (
	"archive/zip"
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strings"
	"testing"

	"github.com/xuri/excelize/v2"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/location"
	"github.com/pcscf/pcscf/internal/location/cellplan"
)

// These tests are about files as operators' tools write them.

func nrCell(plmn identity.PLMN, id uint64) location.Cell {
	return location.Cell{PLMN: plmn, NR: true, TAC: 1, ID: id, HasID: true}
}

func wantWarning(t *testing.T, warnings []string, want string) {
	t.Helper()
	if all := strings.Join(warnings, "\n"); !strings.Contains(all, want) || want == "" && all != "" {
		t.Errorf("the warnings are %q, want %q", warnings, want)
	}
}

func TestOperatorsFiles(t *testing.T) {
	airport, here := Query{Cell: cell("23201", 1, 105217)}, Query{Position: at(48.12, 16.56)}
	for _, c := range []struct {
		file          string
		query         Query
		want, warning string
	}{
		{"mcc-mnc.csv", airport, "a default", ""},
		{"site-name-no-service.csv", airport, "a default", ""},
		{"followed-advice.csv", Query{Cell: cell("26202", 1, 7)}, "default", "narrow the row"},
		{"followed-advice.csv", airport, "airport default", "narrow the row"},
		{"enb-local-cell.csv", airport, "airport default", "line 2 and 1 more"},
		{"sep2.csv", airport, "a default", "line 2: what follows the PSAP looks like a parameter"},
		{"svc-typo.csv", airport, "default", "no standard has the service sos.fier"},
		{"header-only.csv", airport, "default", "it has no rows"},
		{"nena.geojson", here, "a default", ""},
		{"nena-half.geojson", here, "default", "limits the area to sos.fire"},
		{"nena-half.geojson", Query{Service: "sos.fire", Position: here.Position}, "default", "it has expired"},
	} {
		t.Run(c.file, func(t *testing.T) {
			files := Files{Cells: filepath.Join("testdata", c.file)}
			if strings.HasSuffix(c.file, ".geojson") {
				files = Files{Areas: files.Cells}
			}
			table := mustLoad(t, files)
			if got := users(table.Choose(c.query)); got != c.want {
				t.Errorf("got %q, want %q", got, c.want)
			}
			wantWarning(t, table.Warnings, c.warning)
		})
	}
}

// Each of these sends LTE cell 1 of eNodeB 411 to a, and NR cell 1 of gNodeB 411, with 24 bits, to b.
var plans = map[string]string{
	"a public database":  "radio,mcc,net,area,cell,unit,lon,lat,range,samples,psap\nGSM,232,1,1,105217,,1,2,3,4,sip:x@x\nLTE,232,1,1,105217,,1,2,3,4,sip:a@x\nNR,232,1,1,1683457,,1,2,3,4,sip:b@x\n",
	"a column for each":  "PLMN ID;ECI;NCI;PCI;Cell name;PSAP URI\n23201;105217;;7;North;sip:a@x\n23201;;1683457;8;North;sip:b@x\n",
	"nodes":              "MCC,MNC,eNodeB ID,gNodeB ID,gNB ID Length,Local Cell ID,PSAP\n232,01,411,,,1,sip:a@x\n232,01,,411,24,1,sip:b@x\n",
	"one column of them": "RAT,plmn,Node ID,gnb_id_length,CellId,psap,Status\n4G,232-01,411,,1,sip:a@x,On air\n5G,232-01,411,24,1,sip:b@x,\n4G,232-01,411,,2,sip:x@x,inactive\n",
	"node and whole":     "Technology,plmn,eNB,Cell ID,TAC (hex),psap\nLTE,232-01,411,105217,0001,sip:a@x\nNR,232-01,,1683457,0001,sip:b@x\n",
	"hex beside decimal": "plmn,ECI,ECI (hex),NCI_hex,psap,# Priority\n232-01,105217,19B01,,sip:a@x,1\n232-01,,,19B001,sip:b@x,2\n",
}

func wantPlan(t *testing.T, table *Table) {
	t.Helper()
	for c, want := range map[location.Cell]string{
		cell("23201", 1, 105217): "a default", nrCell("23201", 1683457): "b default",
		cell("23201", 1, 105218): "default", nrCell("23201", 105217): "default", cell("23201", 1, 1683457): "default", nrCell("26202", 1683457): "default",
	} {
		if got := users(table.Choose(Query{Cell: c})); got != want {
			t.Errorf("%v: got %q, want %q", c, got, want)
		}
	}
}

func TestPlansReadTheSame(t *testing.T) {
	for name, text := range plans {
		t.Run(name, func(t *testing.T) { wantPlan(t, mustLoad(t, Files{Cells: write(t, "plan.csv", text)})) })
	}
}

func TestRowForANodeHasAllItsCells(t *testing.T) {
	table := mustLoad(t, Files{Cells: write(t, "plan.csv", "mcc,mnc,enb,cell,psap\n310,4,411,,sip:node@x\n310,4,411,2,sip:cell@x\n")})
	for id, want := range map[uint64]string{411<<8 | 1: "node default", 411<<8 | 2: "cell node default", 412 << 8: "default"} {
		if got := users(table.Choose(Query{Cell: cell("310004", 1, id)})); got != want {
			t.Errorf("%d: got %q, want %q", id, got, want)
		}
	}
}

func TestWhatCouldChangeTheRoutingIsRefusedByName(t *testing.T) {
	for text, want := range map[string]string{
		"plmn,tac,servce,psap\n":                                              `line 1: the column "servce"`,
		"pmln,tac,psap\n":                                                     `line 1: the column "pmln"`,
		"plmn,tac,ECGI,psap\n":                                                `line 1: the column "ECGI"`,
		"plmn,cell,psap,Backup PSAP\n":                                        `line 1: the column "Backup PSAP"`,
		"plmn,cell,psap,ValidUntil\n":                                         `line 1: the column "ValidUntil"`,
		"plmn,cell,Master eNB,psap\n":                                         `line 1: the column "Master eNB"`,
		"plmn,gnb,cell,psap\n232-01,411,1,sip:a@x\n":                          `line 2: gnb "411": add a column gnb_id_length`,
		"plmn,node,cell,psap\n232-01,411,1,sip:a@x\n":                         `line 2: node "411": add a column radio`,
		"plmn,enb,cell,psap\n232-01,411,300,sip:a@x\n":                        `line 2: cell "300": it is too large for a local cell`,
		"plmn,lcid,psap\n232-01,1,sip:a@x\n":                                  `line 2: lcid "1": a local cell needs`,
		"mcc,tac,psap\n232,1,sip:a@x\n":                                       `line 2: mnc "": an MCC needs its MNC`,
		"plmn,mcc,mnc,psap\n232-01,232,3,sip:a@x\n":                           `line 2: plmn "232-01": the MCC and the MNC are those of another`,
		"radio,plmn,cell,psap\nWiMAX,232-01,1,sip:a@x\n":                      `line 2: radio "WiMAX"`,
		"plmn,ECI,Cell ID,psap\n232-01,105217,99999,sip:a@x\n":                `line 2: cell id "99999": the row has the cell 105217 too`,
		"\xD0\xCF\x11\xE0":                                                    "an .xls file",
		"plmn,tac,Service Type,psap\n":                                        `line 1: the column "Service Type"`,
		"plmn,eNodeB ID,Local Cell ID,Cell ID,psap\n232-01,411,0,1,sip:a@x\n": `line 2: local cell id "0": the row has the local cell 1 too`,
		"Network,tac,psap\n":                                                  `line 1: the column "Network"`,
		"plmn,Site ID,Cell ID,psap\n232-01,411,1,sip:a@x\n":                   `the cells seem to be numbered within the column "Site ID"`,
		"PK\x03\x04": "not a workbook",
	} {
		wantErrors(t, Files{Cells: write(t, "plan.csv", text)}, want)
	}
	wantErrors(t, Files{Areas: write(t, "a.geojson", areaOf(`"ServiceURI":"sip:a@x","Servce":"sos.fire"`, square(0, 0, 1)))}, `feature 1: property "Servce" is not understood`)
	wantErrors(t, Files{Areas: write(t, "a.geojson", areaOf(`"ServiceURI":"sip:a@x","Expire":"soon"`, square(0, 0, 1)))}, `feature 1: property expire "soon"`)
}

func TestFileThatLoadedBeforeStillLoads(t *testing.T) {
	for extra, warning := range map[string]string{"Priority\n%s,1": `the column "Priority"`, "radio\n%s,WiMAX": `radio "WiMAX"`, "gNB\n%s,411": "gnb_id_length"} {
		table := mustLoad(t, Files{Cells: write(t, "plan.csv", "plmn,tac,cell,service,psap,"+fmt.Sprintf(extra, "232-01,1,5,,sip:a@x"))})
		if got := users(table.Choose(Query{Cell: cell("23201", 1, 5)})); got != "a default" {
			t.Errorf("%q: got %q", extra, got)
		}
		wantWarning(t, table.Warnings, warning)
	}
	table := mustLoad(t, Files{Areas: write(t, "a.geojson", areaOf(psapA+`,"ServiceURI":"sip:b@x","Expire":5,"priority":1`, square(0, 0, 1)))})
	for _, warning := range []string{"given twice; it is ignored", "expire: it must be a string", `"priority" is not understood`} {
		wantWarning(t, table.Warnings, warning)
	}
}

func TestNENAsServices(t *testing.T) {
	table := mustLoad(t, Files{Areas: write(t, "a.geojson", collection(
		areaOf(`"ServiceURI":"sip:psap@x","ServiceURN":"urn:emergency:service:sos.psap","ServiceNum":"911","Effective":"2020-01-01T00:00:00Z","Expire":null`, square(0, 0, 2)),
		areaOf(`"SERVICEURI":"sip:ems@x","SERVICEURN":"urn:nena:service:responder.ems"`, square(0, 0, 3)),
		areaOf(`"ServiceURI":"sip:later@x","Effective":"2999/01/01"`, square(0, 0, 1.5)),
	))})
	if got := users(table.Choose(Query{Service: "sos.ambulance", Position: at(1, 1)})); got != "ems psap default" {
		t.Errorf("got %q", got)
	}
}

func workbook(t *testing.T, sheets map[string][][]any) string {
	book := excelize.NewFile()
	for name, rows := range sheets {
		_, err := book.NewSheet(name)
		for i, row := range rows {
			err = errors.Join(err, book.SetSheetRow(name, fmt.Sprint("A", i+1), &row))
		}
		if err = errors.Join(err, book.SetSheetVisible(name, name != "Old")); err != nil {
			t.Fatal(err)
		}
	}
	data, err := book.WriteToBuffer()
	if err != nil {
		t.Fatal(err)
	}
	return write(t, "plan.xlsx", data.String())
}

func TestWorkbook(t *testing.T) {
	table := mustLoad(t, Files{Cells: workbook(t, map[string][][]any{
		"LTE":   {{"Radio plan"}, {}, {"MCC", "MNC", "ECI", "PSAP"}, {232, 1, 105217.0, "sip:a@x", "a remark beside the table"}},
		"NR":    {{"PSAP", "NCI", "PLMN"}, {"sip:b@x", 1683457, "232-01"}},
		"Old":   {{"PSAP", "ECI"}, {"sip:x@x", 105218}},
		"Notes": {{"Ask the planners"}},
	})})
	wantPlan(t, table)
	wantWarning(t, table.Warnings, `the hidden sheet "Old"`)
	wantWarning(t, table.Warnings, `the sheet "Notes" is left out`)
	if why := table.Choose(Query{Cell: cell("23201", 1, 105217)})[0].Why(); why != `plan.xlsx sheet "LTE" row 4` {
		t.Errorf("the reason is %s", why)
	}
	wantErrors(t, Files{Cells: workbook(t, map[string][][]any{"A": {{"tac", "psap"}, {"x", "sip:a@x"}}})}, `sheet "A" row 2: tac "x"`)
}

func TestMergedCellHoldsForEachOfItsRows(t *testing.T) {
	path := workbook(t, map[string][][]any{"A": {{"tac", "psap", "service"}, {1, "sip:a@x", "sos.fire"}, {2, "sip:b@x"}, {3, "sip:c@x"}}})
	book, err := excelize.OpenFile(path)
	if err != nil || errors.Join(book.MergeCell("A", "C2", "C3"), book.Save()) != nil {
		t.Fatal(err)
	}
	table := mustLoad(t, Files{Cells: path})
	for tac, want := range map[uint32]Source{2: SourceDefault, 3: SourceCell} {
		if got := table.Choose(Query{Cell: cell("23201", tac, 1)})[0]; got.Source != want {
			t.Errorf("a plain call from TAC %d gets %v", tac, got)
		}
	}
}

func TestLocalNumberInAColumnForWholeCells(t *testing.T) {
	wantPlan(t, mustLoad(t, Files{Cells: write(t, "plan.csv",
		"plmn,eNodeB ID,LTE Cell ID,gNodeB ID,gNodeB ID Length,NR Cell ID,psap\n232-01,411,1,,,,sip:a@x\n232-01,,,411,24,1,sip:b@x\n")}))
}

func TestTitleThatLooksLikeAHeaderStillLoads(t *testing.T) {
	table := mustLoad(t, Files{Cells: write(t, "plan.csv", "PSAP,Area\nplmn,tac,cell,service,psap\n232-01,1,,,sip:a@x\n")})
	if got := table.Choose(Query{Cell: cell("23201", 1, 1)})[0]; got.PSAP != "sip:a@x" {
		t.Errorf("got %v", got)
	}
}

func TestOverCompressedWorkbookIsRefusedUnread(t *testing.T) {
	var bomb bytes.Buffer
	archive := zip.NewWriter(&bomb)
	part, _ := archive.CreateRaw(&zip.FileHeader{Name: "xl/worksheets/sheet1.xml", Method: zip.Deflate, CompressedSize64: 4, UncompressedSize64: 100 << 20})
	_, _ = io.WriteString(part, "junk")
	_ = archive.Close()
	wantErrors(t, Files{Cells: write(t, "plan.xlsx", bomb.String())}, "not a workbook that can be read: it would unpack")
}

func mustLoadSites(tb testing.TB, text string) (*cellplan.Sites, []string) {
	tb.Helper()
	sites, warnings, err := cellplan.LoadSites(write(tb, "sites.csv", text))
	if err != nil {
		tb.Fatal(err)
	}
	return sites, warnings
}

func TestSitesReadTheSame(t *testing.T) {
	for text, warning := range map[string]string{
		"plmn,tac,cell,lat,lon,radius\n232-01,9,105217,48.12,16.5,1500\n":                                                                              "",
		"radio,mcc,net,area,cell,unit,lon,lat,range,samples,changeable,created,updated,averageSignal\nLTE,232,1,0,105217,,16.5,48.12,1500,1,1,2,3,0\n": "",
		"PLMN;eNB ID;Local cell;Latitude (WGS84);Longitude (WGS84);Range [km];Azimuth;Valid until\n232-01;411;1;48,12;16,5;1,5;omni;2030\n":            "",
		"plmn,eci,lat,lon,radius\n232-01,105217,\"48°07'12\"\"N\",E 16 30,1500\n232-01,2,,,\n":                                                         "line 3: the row has no position",
		"plmn,tac,cell,lat,lon,radius\n232-01,1,,48.12,16.5,1500\n232-01,1,5,1,1,\n":                                                                   "line 3: the row has no radius",
	} {
		sites, warnings := mustLoadSites(t, text)
		site, _, _ := sites.Find(cell("23201", 1, 105217))
		if fmt.Sprintf("%s %v %v", site.Centre(), site.Radius, site.Opening) != "48.120000,16.500000 1500 0" {
			t.Errorf("%s gives %+v", text, site)
		}
		wantWarning(t, warnings, warning)
	}
}

func TestBadSites(t *testing.T) {
	const head = "plmn,cell,lat,lon,radius\n"
	for text, want := range map[string]string{
		head + "232-01,1,4812,16.5,100\n": `line 2: lat "4812": write a number from -90 to 90`,
		head + "232-01,1,48,,100\n":       "line 2: lat \"48\": a position needs both",
		head + "232-01,1,48,NaN,100\n":    `line 2: lon "NaN"`,
		head + "232-01,1,48,16,1.500\n":   "it is under 10 m",
		head + "232-01,,48,16,100\n":      "it names no cell",
		"plmn,cell,lat,lon,raduis\n":      `the column "raduis"`,
		"plmn,Site,cell,lat,lon,radius\n232-01,a,1,40,1,100\n232-01,b,1,41,1,100\n232-01,c,1,42,1,100\n232-01,d,1,43,1,100\n": "name that column enb or gnb",
	} {
		if _, _, err := cellplan.LoadSites(write(t, "sites.csv", text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestSiteLeadsACellToItsArea(t *testing.T) {
	// Cell 2's antenna stands in the west, and points east.
	sites, _ := mustLoadSites(t, "plmn,cell,lat,lon,radius,azimuth\n001-01,1,0.5,0.99,6000,\n001-01,2,0.5,0.99,6000,90\n001-01,3,0.5,0.5,100,\n001-01,4,9,9,100,\n")
	table := mustLoad(t, Files{
		Cells: write(t, "cells.csv", head+"001-01,,,,sip:network@x\n001-01,,3,,sip:own@x\n001-01,,,sos.fire,sip:fire@x\n"),
		Areas: write(t, "areas.json", collection(areaOf(`"psap":"sip:west@x","name":"<W>&"`, square(0, 0, 1)), areaOf(`"psap":"sip:east@x"`, square(1, 0, 1)))),
	})
	for want, q := range map[string]Query{
		"west network default":      {Cell: cell("00101", 1, 1)},
		"east network default":      {Cell: cell("00101", 1, 2)},
		"own west network default":  {Cell: cell("00101", 1, 3)},
		"network default":           {Cell: cell("00101", 1, 4)},
		"east west network default": {Cell: cell("00101", 1, 1), Position: at(0.5, 1.5)},
		"fire east network default": {Service: "sos.fire", Position: at(0.5, 1.5), Cell: cell("00101", 1, 4)},
	} {
		q.Sites = sites
		if got := users(table.Choose(q)); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	if why := table.Choose(Query{Cell: cell("00101", 1, 2), Sites: sites})[0].Why(); why != "areas.json feature 2, by the site in sites.csv line 3" {
		t.Errorf("the reason is %s", why)
	}
	survey := strings.Join(table.Survey(sites), "\n")
	for _, want := range []string{"psap.cells: 3 rows", "2 areas, from latitude 0.0000 to 1.0000 and longitude 0.0000 to 2.0000", "4 sites in the networks [001-01]", "covers: 1\n    sites.csv line 5"} {
		if !strings.Contains(survey, want) {
			t.Errorf("%q is missing from:\n%s", want, survey)
		}
	}

	svg, err := table.Picture(sites, at(0.5, 1.5))
	var document struct {
		Paths []struct {
			Title string `xml:"title"`
		} `xml:"path"`
		Legend []string `xml:"text"`
	}
	if err = errors.Join(err, xml.Unmarshal(svg, &document)); err != nil || !strings.Contains(fmt.Sprint(document), `"<W>&": sos, sip:west@x`) || !strings.Contains(fmt.Sprint(document), "no area for sos covers: 1") {
		t.Errorf("%v in %s", err, svg)
	}
}

func TestSwappedAxesAreNoticed(t *testing.T) {
	sites, _ := mustLoadSites(t, "plmn,cell,lat,lon,radius\n232-01,1,48.12,16.56,1000\n")
	if warning := mustLoad(t, Files{Areas: "testdata/latlon.geojson"}).Misfit(sites); !strings.Contains(warning, "swapped") {
		t.Errorf("the warning is %q", warning)
	}
	if warning := mustLoad(t, Files{Areas: "testdata/nena.geojson"}).Misfit(sites); warning != "" {
		t.Errorf("the warning is %q", warning)
	}
}
