package testphone

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/pcscf/pcscf/internal/ops/ladder"
)

// WriteJSON writes the report as one line.
func (r *Report) WriteJSON(out io.Writer) error {
	encoder := json.NewEncoder(out)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(r)
}

// WriteText writes the ladder and a summary.
func (r *Report) WriteText(out io.Writer) error {
	var b bytes.Buffer
	r.draw(&b)
	line := func(name string, parts ...string) {
		parts = slices.DeleteFunc(parts, func(p string) bool { return p == "" })
		if len(parts) > 0 {
			fmt.Fprintf(&b, "%-13s %s\n", name, strings.Join(parts, ", "))
		}
	}
	line("Dialled", r.Dialled, when(r.Live, "a LIVE emergency call"), when(!r.Live, "a test call"))
	line("P-CSCF", r.PCSCF, when(r.Source != "", "from "+r.Source))
	line("Registration", cmp.Or(r.Registration.Cause, string(r.Registration.Result))+when(r.Registration.GIBA, " (GIBA)"), r.Registration.Identity,
		when(r.Registration.Result != Registered && r.CallID != "", "so the call was anonymous"))
	line("Call-ID", r.CallID)
	line("Timings", timing("registration", r.Timings.Registration), timing("first response", r.Timings.FirstResponse),
		timing("ringing", r.Timings.Ringing), timing("final response", r.Timings.FinalResponse))
	line("Location", r.Locations...)
	line("Callback", when(r.CalledBack, "answered"))
	line("Outcome", string(r.Outcome)+when(r.Cause != "", ": "+r.Cause))
	if a := r.Alternative; a != nil {
		line("Alternative", a.Service, a.Reason, a.Action)
	}
	if r.NextDomain != "" {
		name := map[Domain]string{PS: "PS", CS: "CS", CSIfAvailable: "CS if available", NoDomain: "none"}[r.NextDomain]
		line("Next domain", name+" (TS 23.167 table H.1, row "+r.Selection.Row+")")
	}
	_, err := b.WriteTo(out)
	return err
}

func (r *Report) draw(b *bytes.Buffer) {
	if len(r.Messages) == 0 {
		return
	}
	phone, pcscf := ladder.Party{Name: "Phone", Column: 13}, ladder.Party{Name: "P-CSCF", Column: 72}
	rungs := make([]ladder.Rung, len(r.Messages))
	for i, m := range r.Messages {
		rungs[i] = ladder.Rung{From: phone, To: pcscf, Margin: fmt.Sprintf("%9.1f ms", m.At), Label: m.Summary, Notes: m.Notes}
		if m.Direction == Received {
			rungs[i].From, rungs[i].To = pcscf, phone
		}
	}
	ladder.Draw(b, []ladder.Party{phone, pcscf}, rungs)
	b.WriteString(when(r.Omitted > 0, fmt.Sprintln("and", r.Omitted, "more messages")) + "\n")
}

func when(condition bool, text string) string {
	if condition {
		return text
	}
	return ""
}

func timing(name string, ms float64) string { return when(ms > 0, fmt.Sprintf("%s %.1f ms", name, ms)) }
