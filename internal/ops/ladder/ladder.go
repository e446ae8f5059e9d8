// Package ladder draws messages as arrows between the parties that exchanged them.
package ladder

import (
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/sip/message"
)

// Party is a post of the ladder.
type Party struct {
	Name   string
	Column int
}

// Rung is one message.
type Rung struct {
	From, To Party
	Margin   string // written at the start of the line, where the first post leaves room
	Label    string
	Notes    []string
}

// Draw prints a ladder whose parties are given from left to right. The rungs may hold any text.
func Draw(out io.Writer, parties []Party, rungs []Rung) {
	heading := posts(parties, ' ')
	for _, p := range parties {
		heading = write(heading, p.Column-len(p.Name)/2, p.Name)
	}
	printLine(out, heading)
	Continue(out, parties, rungs)
}

func posts(parties []Party, post rune) []rune {
	line := slices.Repeat([]rune{' '}, parties[len(parties)-1].Column+1)
	for _, p := range parties {
		line[p.Column] = post
	}
	return line
}

// Continue adds rungs to a ladder that has been drawn.
func Continue(out io.Writer, parties []Party, rungs []Rung) {
	for _, r := range rungs {
		left, right := min(r.From.Column, r.To.Column), max(r.From.Column, r.To.Column)
		label, notes := []rune(Printable(r.Label)), r.Notes
		if room := right - left - 6; len(label) > room {
			label, notes = append(label[:room-1], '…'), append([]string{r.Label}, notes...)
		}
		line := write(write(posts(parties, '│'), 0, r.Margin), left+1, strings.Repeat("─", right-left-1))
		line = write(line, left+3, " "+string(label)+" ")
		if r.To.Column == right {
			line[right-1] = '▶'
		} else {
			line[left+1] = '◀'
		}
		printLine(out, line)
		for _, note := range notes {
			printLine(out, write(posts(parties, '│'), left+4, Printable(note)+" "))
		}
	}
}

func write(line []rune, at int, text string) []rune {
	runes := []rune(text)
	return slices.Replace(line, at, min(len(line), at+len(runes)), runes...)
}

// Output that nobody reads is no reason to stop.
func printLine(out io.Writer, line []rune) {
	_, _ = fmt.Fprintln(out, strings.TrimRight(string(line), " "))
}

const longestText = 300

// Printable makes a peer's text fit to show: one line of bounded length, with
// whatever a terminal would obey spelt out as Go spells it.
func Printable(text string) string {
	var b strings.Builder
	for _, r := range text {
		switch {
		case b.Len() >= longestText:
			return b.String() + "…"
		case unicode.IsPrint(r):
			b.WriteRune(r)
		default:
			b.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		}
	}
	return b.String()
}

// PrintableJSON escapes what a terminal would obey, such as U+202E or U+009B. The JSON keeps its meaning.
func PrintableJSON(text []byte) []byte {
	clean := make([]byte, 0, len(text))
	for _, r := range string(text) {
		if r <= '~' || unicode.IsPrint(r) {
			clean = utf8.AppendRune(clean, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			clean = fmt.Appendf(clean, `\u%04x`, unit)
		}
	}
	return clean
}

// Describe returns a label for a SIP message, and the fields that decide what happens next.
func Describe(m *message.Message) (label string, notes []string) {
	label = string(m.Method)
	switch {
	case !m.IsRequest():
		label = fmt.Sprint(int(m.Status), " ", m.Phrase)
	case m.Method == message.REGISTER:
		if _, sos := emergency.ReadRegister(m); sos {
			label += " sos,"
		}
		if m.Has(message.SecurityClient) {
			label += " sec-agree"
		} else {
			label += " GIBA"
		}
	case m.Method == message.INVITE && len(m.URI) < 22:
		label += " " + m.URI
	case m.Method == message.INVITE:
		notes = append(notes, m.URI)
	}
	shown := []message.Header{message.Unsupported, message.PAssociatedURI}
	if m.IsRequest() || m.Status == message.AlternativeService {
		shown = append(shown, message.PAssertedIdentity)
	}
	if m.Status == message.AlternativeService {
		shown = append(shown, message.Contact)
	}
	for _, h := range shown {
		if m.Has(h) {
			notes = append(notes, h.String()+": "+m.First(h))
		}
	}
	return label, notes
}
