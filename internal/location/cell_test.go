package location

import (
	"testing"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/rx"
)

const (
	lte = "3GPP-E-UTRAN-FDD;utran-cell-id-3gpp="
	nr  = "3GPP-NR-TDD;utran-cell-id-3gpp="
)

var cellValues = map[string]string{
	lte + "0010100010019B01":                "001-01 LTE tac 0x1 cell 0x19B01",
	lte + "310410abcd0abcdef":               "310-410 LTE tac 0xABCD cell 0xABCDEF",
	lte + `"2620112340ABCDEF";x=y`:          "262-01 LTE tac 0x1234 cell 0xABCDEF",
	lte + "262011234560ABCDEF":              "262-01 LTE tac 0x123456 cell 0xABCDEF",
	lte + "3104101234560ABCDEF":             "310-410 LTE tac 0x123456 cell 0xABCDEF",
	nr + "00101000007123456789":             "001-01 NR tac 0x7 cell 0x123456789",
	nr + "310410000007F23456789":            "310-410 NR tac 0x7 cell 0xF23456789",
	nr + "99970000007123456789000007ed9d5":  "999-70-000007ED9D5 NR tac 0x7 cell 0x123456789",
	nr + "999070000007123456789000007ed9d5": "999-070-000007ED9D5 NR tac 0x7 cell 0x123456789",

	"3gpp-e-utran-tdd ; UTRAN-CELL-ID-3GPP = 0010100010000000": "001-01 LTE tac 0x1 cell 0x0",

	lte:                          "",
	lte + "001010001001":         "",
	lte + "0A10100010019B01":     "",
	lte + "00101000100_9B01":     "",
	lte + "00101000007123456789": "",
	nr + "0010100010019B01":      "",

	"3GPP-UTRAN-FDD;utran-cell-id-3gpp=0010100010019B01": "",
	"IEEE-802.11;i-wlan-node-id=ffffffffffff":            "",
}

func TestParseCell(t *testing.T) {
	for value, want := range cellValues {
		if got, ok := ParseCell(value); got.String() != want || ok != (want != "") {
			t.Errorf("%s: got %q, %v; want %q", value, got, ok, want)
		}
	}
}

func TestParseCellReadsWhatRxReports(t *testing.T) {
	for _, plmn := range []string{"00101", "310410"} {
		for _, isNR := range []bool{false, true} {
			for _, l := range []rx.Location{{TAC: 7}, {Cell: 0xABCDEF, HasCell: true}, {TAC: 0xFFFD, Cell: 1, HasCell: true}} {
				l.PLMN, l.NR = plmn, isNR
				want := Cell{PLMN: identity.PLMN(plmn), NR: isNR, TAC: l.TAC, ID: l.Cell, HasID: l.HasCell, NetworkProvided: true}
				if got, _ := ParseCell(l.AccessNetworkInfo()); got != want {
					t.Errorf("%s: got %#v", l.AccessNetworkInfo(), got)
				}
			}
		}
	}
}

func TestCellOfPrefersTheNetworkAndDoesNotAllocate(t *testing.T) {
	const first, second = lte + "0010100010000001", lte + "0010100020000002"
	for _, c := range []struct {
		values []string
		tac    uint32
	}{
		{nil, 0},
		{[]string{first, second}, 1},
		{[]string{lte + "00101000x0000001", second}, 2},
		{[]string{first + ", " + second + ";network-provided"}, 2},
		{[]string{first, lte + "001010003;network-provided"}, 3},
		{[]string{"3GPP-E-UTRAN;network-provided", first}, 1},
	} {
		m := &message.Message{}
		m.Set(message.PAccessNetworkInfo, c.values...)
		if got, ok := CellOf(m); got.TAC != c.tac || ok != (c.tac != 0) {
			t.Errorf("%q: got %q, %v; want TAC %d", c.values, got, ok, c.tac)
		}
		if n := testing.AllocsPerRun(10, func() { CellOf(m) }); n != 0 {
			t.Errorf("%q: %v allocations", c.values, n)
		}
	}
}

func FuzzParseCell(f *testing.F) {
	for value := range cellValues {
		f.Add(value)
	}
	f.Fuzz(func(t *testing.T, value string) {
		c, ok := ParseCell(value)
		if ok != identity.Digits(string(c.PLMN.Public()), 5, 6) || c.TAC >= 1<<24 || c.ID >= 1<<36 || !c.NR && c.ID >= 1<<28 {
			t.Errorf("got %#v, %v", c, ok)
		}
	})
}

func TestPhoneFillsOnlyTheGapsOfTheNetworksCell(t *testing.T) {
	own := Cell{PLMN: "00101", TAC: 7, ID: 9, HasID: true}
	for network, filled := range map[Cell]bool{
		{}: true, {PLMN: "00101", TAC: 7}: true, {PLMN: "00101", ID: 9, HasID: true}: true,
		{PLMN: "00101", TAC: 8}: false, {PLMN: "00102", TAC: 7}: false, {PLMN: "00101", TAC: 7, NR: true}: false, {PLMN: "00101", ID: 8, HasID: true}: false,
	} {
		if got := network.Or(own); filled && got != own || !filled && got != network {
			t.Errorf("%v becomes %v", network, got)
		}
	}
}
