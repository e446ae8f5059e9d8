package psap

import (
	"encoding/binary"
	"fmt"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/pcscf/pcscf/internal/base/inputfile"
)

const (
	head  = "plmn,tac,cell,service,psap\n"
	sheet = head + "001-01,4660,105217,sos.fire,sip:a@x\n001-01,4660,,,sip:b@x\n"
)

func inUTF16(text string, order binary.AppendByteOrder) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

func respelt(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(sheet) }

var sheets = map[string]string{
	"plain":                 sheet,
	"semicolons":            respelt(",", ";", "sip:a@x", `"sip:a@x;lr"`),
	"byte-order mark":       "\uFEFF" + respelt("\n", "\r\n"),
	"Excel's Unicode text":  inUTF16("\uFEFF"+respelt(",", "\t", "\n", "\r\n"), binary.LittleEndian),
	"UTF-16 without a mark": inUTF16(sheet, binary.BigEndian),
	"carriage returns":      respelt("\n", "\r"),
	"title":                 "sep=;\n\"PSAP routing, by cell\n(K\xf6ln);;;;\n\n" + respelt(",", ";"),
	"empty rows":            respelt("\n", "\n\n,,,,\n  \n"),
	"comment":               sheet + "# checked in May\n",
	"capitals":              strings.NewReplacer("A@", "a@", "B@", "b@").Replace(strings.ToUpper(sheet)),
	"hex":                   respelt("4660", "0x1234", "105217", "0X0019b01"),
	"fractions of zero":     respelt("4660", "4660.0", "105217", `"105217,00"`),
	"padding":               respelt(",", " ,\u00a0", "\n", "\u200b\n"),
	"PLMN as text":          respelt("001-01", "'00101"),
	"autocorrected":         respelt("001-01", "001–01"),
	"URN":                   respelt("sos.fire", "urn:service:sos.fire"),
	"exports joined":        sheet + sheet,
	"other columns":         ",PSAP,Site,service,cell,tac,plmn,\n0,sip:a@x,\"Hill,\nnorth\",sos.fire,105217,4660,00101,\n1,sip:b@x,,,,4660\n",
	"columns left out":      "tac,cell,psap\n4660,105217,sip:a@x\n4660,,sip:b@x",
}

func TestSpreadsheetFormsReadTheSame(t *testing.T) {
	for name, text := range sheets {
		t.Run(name, func(t *testing.T) {
			table := mustLoad(t, Files{Cells: write(t, "psaps.csv", text)})
			for want, q := range map[string]Query{
				"a b default": {Service: "sos.fire", Cell: cell("00101", 4660, 105217)},
				"b default":   {Service: "sos.fire", Cell: cell("00101", 4660, 105218)},
				"default":     {Service: "sos.fire", Cell: cell("00101", 4661, 105217)},
			} {
				if got := users(table.Choose(q)); got != want {
					t.Errorf("%v: got %q, want %q", q.Cell, got, want)
				}
			}
		})
	}
}

func TestBadSheetsNameTheLine(t *testing.T) {
	for text, want := range map[string][]string{
		"":                                   {"line 1: no header row"},
		"001-01,1,,,sip:a@x\n":               {"line 1: no header row"},
		"Title\nplmn,tacs,cell,service,psap": {`line 2: the column "tacs" is not understood`},
		"tac,TAC,psap\n":                     {"line 1: two columns are named tac"},
		"Title\n\n" + head + "001-01,16,,,sip:a@x\n\n00101,0x10,,,sip:b@x\n,x,,,sip:a@x\n": {
			"line 6: conflicts with line 4, which sends the same calls to sip:a@x", `line 7: tac "x": write decimal`,
		},
		head + "101,,,,sip:a@x\n262-1,,,,sip:a@x\nJan-01,,,,sip:a@x\n#N/A,,,,sip:a@x\n": {
			`line 2: plmn "101": it seems to have lost its zeros`, `line 3: plmn "262-1": it seems to have lost its zeros`,
			`line 4: plmn "Jan-01": write a PLMN`, `line 5: plmn "#N/A": write a PLMN`,
		},
		head + ",1.000,1.2E+10,,sip:a@x\n,0x1000000,1A2B,,sip:a@x\n,0,,fire,\n": {
			`line 2: tac "1.000"`, `line 2: cell "1.2E+10"`, `line 3: tac "0x1000000": it is longer than 24 bits`, `line 3: cell "1A2B"`,
			`line 4: tac "0": no tracking area`, `line 4: service "fire"`, `line 4: psap "": write a PSAP`,
		},
		"tac;psap\n1;sip:a@x;transport=tcp\n":   {"line 2: more fields than the header has"},
		head + ",1,,,\"sip:a@x\n,2,,,sip:b@x\n": {"line 2: a quotation mark"},
	} {
		wantErrors(t, Files{Cells: write(t, "psaps.csv", text)}, want...)
	}
}

func TestTheListOfMistakesIsCapped(t *testing.T) {
	var want []string
	for i := range inputfile.MaxListed {
		want = append(want, fmt.Sprintf("line %d: plmn", i+2))
	}
	wantErrors(t, Files{Cells: write(t, "psaps.csv", head+strings.Repeat("101,,,,sip:a@x\n", inputfile.MaxListed+5))}, append(want, "and 5 more")...)
}

func FuzzCells(f *testing.F) {
	for _, text := range sheets {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		table := Table{cells: readCells(new(inputfile.File), data), fallback: fallback}
		checkCandidates(t, table.Choose(Query{Service: "sos.fire", Cell: cell("00101", 4660, 105217)}))
	})
}

func checkCandidates(t *testing.T, candidates []Candidate) {
	seen := map[URI]bool{}
	for _, c := range candidates {
		var valid URI
		if valid.UnmarshalText([]byte(c.PSAP)) == nil {
			seen[valid] = true
		}
	}
	if !seen[fallback] || len(seen) != len(candidates) || len(seen) > MaxCandidates {
		t.Errorf("got %v", candidates)
	}
}
