package demo

import (
	"fmt"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/pcscf/pcscf/internal/lab"
	"github.com/pcscf/pcscf/internal/lab/pcf"
	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/ops/ladder"
	"github.com/pcscf/pcscf/internal/policy/diameter"
	"github.com/pcscf/pcscf/internal/sip/message"
)

var (
	phoneColumn = ladder.Party{Name: "Phone", Column: 4}
	proxyColumn = ladder.Party{Name: "P-CSCF", Column: 38}
	pcrfColumn  = ladder.Party{Name: "PCRF", Column: 68}
	pcfColumn   = ladder.Party{Name: "PCF", Column: 68}
	psapColumn  = ladder.Party{Name: "PSAP", Column: 78}
	homeColumn  = ladder.Party{Name: "I-CSCF", Column: 78}
)

// rung is one message, as seen at the socket of the party that is not the proxy.
type rung struct {
	party    ladder.Party
	arriving bool
	label    string
	notes    []string
}

// recorder records the messages that pass.
type recorder struct {
	mu    sync.Mutex
	rungs []ladder.Rung
	off   bool
}

func (l *recorder) add(r rung) {
	l.mu.Lock()
	defer l.mu.Unlock()
	from, to := r.party, proxyColumn
	if r.arriving {
		from, to = to, from
	}
	if !l.off {
		l.rungs = append(l.rungs, ladder.Rung{From: from, To: to, Label: r.label, Notes: r.notes})
	}
}

func (l *recorder) switchOff() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.off = true
}

func (l *recorder) sipTap(p ladder.Party) lab.Tap {
	return func(datagram []byte, arriving bool) {
		m, err := message.Parse(datagram)
		if err != nil || m.Method == message.OPTIONS { // health probes are no part of a story
			return
		}
		r := rung{party: p, arriving: arriving}
		r.label, r.notes = ladder.Describe(m)
		l.add(r)
	}
}

func (l *recorder) rxTap(m *diameter.Message, arriving bool) {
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

// n5Notes finds what a reader should see of a body.
var n5Notes = regexp.MustCompile(`"(?:supi|gpsi|ueIpv4|medType)":"([^"]+)"|(nrLocation)`)

func (l *recorder) n5Tap(m pcf.Message, arriving bool) {
	if m.Operation == pcf.Read { // audits are no part of a story
		return
	}
	var found []string
	for _, match := range n5Notes.FindAllSubmatch(m.Body, -1) {
		found = append(found, string(match[1])+string(match[2]))
	}
	r := rung{party: pcfColumn, arriving: arriving, label: strings.Join(append([]string{string(m.Operation)}, found...), " ")}
	if m.Status != 0 {
		r.label = fmt.Sprint(m.Status, " ", http.StatusText(m.Status))
		r.notes = found[min(1, len(found)):] // after the address
	}
	l.add(r)
}

// print draws what was recorded since the last time.
func (l *recorder) print(out io.Writer) {
	l.mu.Lock()
	rungs := l.rungs
	l.rungs = nil
	l.mu.Unlock()
	either := func(usual, other ladder.Party) ladder.Party { // no story has both
		if slices.ContainsFunc(rungs, func(r ladder.Rung) bool { return r.To == other }) {
			return other
		}
		return usual
	}
	ladder.Draw(out, []ladder.Party{phoneColumn, proxyColumn, either(pcrfColumn, pcfColumn), either(psapColumn, homeColumn)}, rungs)
}

// say prints a line. Output that nobody reads is no reason to stop.
func say(out io.Writer, format string, args ...any) { _, _ = fmt.Fprintf(out, format+"\n", args...) }
