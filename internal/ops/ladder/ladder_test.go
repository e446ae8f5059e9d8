package ladder

import (
	"strings"
	"testing"
)

func TestDraw(t *testing.T) {
	a, b := Party{"A", 4}, Party{"B", 20}
	var out strings.Builder
	Draw(&out, []Party{a, b}, []Rung{
		{From: a, To: b, Margin: "1s", Label: "BYE", Notes: []string{"\x1b[2J"}},
		{From: b, To: a, Label: "481 No Such Call"},
	})
	const want = `    A               B
1s  │── BYE ───────▶│
    │   \x1b[2J     │
    │◀─ 481 No Su… ─│
    │   481 No Such Call
`
	if out.String() != want {
		t.Errorf("got\n%s", &out)
	}
}

func TestPrintable(t *testing.T) {
	for text, want := range map[string]string{
		"Occupé \\ 'ici'":         "Occupé \\ 'ici'",
		"a\r\nb\a\x7f":            `a\r\nb\a\x7f`,
		"\u009b2J\u202e\u2028":    `\u009b2J\u202e\u2028`,
		"\x9b":                    "\ufffd",
		strings.Repeat("a", 1000): strings.Repeat("a", 300) + "…",
	} {
		if got := Printable(text); got != want {
			t.Errorf("%q gave %q", text, got)
		}
	}
}
