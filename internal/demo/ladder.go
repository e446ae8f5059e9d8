package demo

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"

	"github.com/pcscf/pcscf/internal/diameter"
	"github.com/pcscf/pcscf/internal/lab"
	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/message"
)

// party is a column of the ladder.
type party int

const (
	phoneColumn party = iota
	proxyColumn
	pcrfColumn
	psapColumn
)

var (
	partyNames = [...]string{"Phone", "P-CSCF", "PCRF", "PSAP"}
	columns    = [...]int{4, 38, 68, 78}
)

// rung is one message, as seen at the socket of the party that is not the proxy.
type rung struct {
	party    party
	arriving bool
	label    string
	notes    []string
}

// ladder records the messages that pass.
type ladder struct {
	mu    sync.Mutex
	rungs []rung
	off   bool
}

func (l *ladder) add(r rung) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.off {
		l.rungs = append(l.rungs, r)
	}
}

func (l *ladder) switchOff() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.off = true
}

func (l *ladder) sipTap(p party) lab.Tap {
	return func(datagram []byte, arriving bool) {
		m, err := message.Parse(datagram)
		if err != nil || m.Method == message.OPTIONS { // health probes are no part of a story
			return
		}
		r := rung{party: p, arriving: arriving, label: string(m.Method)}
		switch {
		case !m.IsRequest():
			r.label = fmt.Sprint(int(m.Status), " ", m.Phrase)
		case m.Method == message.REGISTER && m.Has(message.SecurityClient):
			r.label += " sos, sec-agree"
		case m.Method == message.REGISTER:
			r.label += " sos, GIBA"
		case m.Method == message.INVITE && len(m.URI) < 24:
			r.label += " " + m.URI
		case m.Method == message.INVITE:
			r.notes = append(r.notes, m.URI)
		}
		for _, h := range []message.Header{message.Unsupported, message.PAssociatedURI, message.PAssertedIdentity} {
			if m.Has(h) && (h != message.PAssertedIdentity || m.IsRequest()) {
				r.notes = append(r.notes, h.String()+": "+m.First(h))
			}
		}
		l.add(r)
	}
}

func (l *ladder) rxTap(m *diameter.Message, arriving bool) {
	name := map[diameter.Command]string{diameter.AA: "AA", diameter.SessionTermination: "ST", diameter.ReAuth: "RA"}[m.Command]
	if name == "" {
		return
	}
	r := rung{party: pcrfColumn, arriving: arriving, label: name + "R"}
	if !m.IsRequest() {
		r.label = fmt.Sprint(name, "A ", m.Result())
	} else if addr, ok := pcrf.Address(m); ok && m.Find(diameter.AFRequestedData) != nil {
		r.label += " who is " + addr.String() + "?"
	} else if m.Find(diameter.MediaComponentDescription) != nil {
		r.label += " voice bearer"
	} else if m.Find(diameter.UserLocationInfo) != nil {
		r.label += " location"
	}
	var identities []string
	for id := range m.Groups(diameter.SubscriptionID) {
		kind := "MSISDN +"
		if id.Has(diameter.SubscriptionIDType, diameter.EndUserIMSI) {
			kind = "IMSI "
		}
		identities = append(identities, kind+id.Text(diameter.SubscriptionIDData))
	}
	if identities != nil {
		r.notes = []string{strings.Join(identities, ", ")}
	}
	l.add(r)
}

// print draws what was recorded since the last time.
func (l *ladder) print(out io.Writer) {
	l.mu.Lock()
	rungs := l.rungs
	l.rungs = nil
	l.mu.Unlock()

	heading := blankLine(' ')
	for p, name := range partyNames {
		heading = write(heading, columns[p]-len(name)/2, name)
	}
	printLine(out, heading)
	for _, r := range rungs {
		left, right := columns[min(r.party, proxyColumn)], columns[max(r.party, proxyColumn)]
		line := write(blankLine('│'), left+1, strings.Repeat("─", right-left-1))
		line = write(line, left+3, " "+r.label+" ")
		if r.arriving == (r.party > proxyColumn) {
			line[right-1] = '▶'
		} else {
			line[left+1] = '◀'
		}
		printLine(out, line)
		for _, note := range r.notes {
			printLine(out, write(blankLine('│'), left+4, note+" "))
		}
	}
}

func blankLine(post rune) []rune {
	line := slices.Repeat([]rune{' '}, columns[psapColumn]+1)
	for _, x := range columns {
		line[x] = post
	}
	return line
}

func write(line []rune, at int, text string) []rune {
	runes := []rune(text)
	return slices.Replace(line, at, min(len(line), at+len(runes)), runes...)
}

func printLine(out io.Writer, line []rune) { say(out, "%s", strings.TrimRight(string(line), " ")) }

// say prints a line. Output that nobody reads is no reason to stop.
func say(out io.Writer, format string, args ...any) { _, _ = fmt.Fprintf(out, format+"\n", args...) }
