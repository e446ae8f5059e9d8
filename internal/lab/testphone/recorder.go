package testphone

import (
	"bytes"
	"fmt"
	"sync"
	"time"

	"github.com/pcscf/pcscf/internal/ops/ladder"
	"github.com/pcscf/pcscf/internal/sip/message"
)

// mostMessages is far more than a call takes, retransmissions included.
const mostMessages = 200

// recorder keeps what passes the phone's sockets. The timings come from here
// because sipgo can reorder a provisional response, or drop it.
type recorder struct {
	start time.Time

	mu                   sync.Mutex
	messages             []Message
	omitted              int
	callID               string
	registering, calling time.Time
	timings              Timings
}

func newRecorder() *recorder { return &recorder{start: time.Now(), messages: []Message{}} }

func (r *recorder) tap(data []byte, arriving bool) {
	if len(bytes.TrimSpace(data)) == 0 { // a keep-alive
		return
	}
	m, err := message.Parse(data)
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	seen := Message{At: milliseconds(now.Sub(r.start)), Direction: Sent, Summary: fmt.Sprint(len(data), " bytes of malformed SIP")}
	if arriving {
		seen.Direction = Received
	}
	if err == nil {
		r.time(m, arriving, now)
		label, notes := ladder.Describe(m)
		seen.Method, seen.Status, seen.Summary = printable(string(m.Method)), int(m.Status), printable(label)
		for _, note := range notes {
			seen.Notes = append(seen.Notes, printable(note))
		}
	}
	if len(r.messages) < mostMessages {
		r.messages = append(r.messages, seen)
	} else {
		r.omitted++
	}
}

func (r *recorder) time(m *message.Message, arriving bool, now time.Time) {
	first := func(timing *float64) {
		if *timing == 0 {
			*timing = milliseconds(now.Sub(r.calling))
		}
	}
	switch {
	case arriving == m.IsRequest(): // not a transaction of the phone's own
	case m.Method == message.REGISTER && !arriving && r.registering.IsZero():
		r.registering = now
	case m.Method == message.REGISTER && m.Status >= message.OK && !r.registering.IsZero() && r.calling.IsZero():
		r.timings.Registration = milliseconds(now.Sub(r.registering))
	case m.Method == message.INVITE && !arriving && r.calling.IsZero():
		r.calling, r.callID = now, m.CallID
	case m.Method == message.INVITE && arriving && m.CallID == r.callID:
		first(&r.timings.FirstResponse)
		if !m.Status.Provisional() {
			first(&r.timings.FinalResponse)
		} else if m.Status != message.Trying {
			first(&r.timings.Ringing)
		}
	}
}

func (r *recorder) fill(report *Report) {
	r.mu.Lock()
	defer r.mu.Unlock()
	report.Messages, report.Omitted, report.CallID, report.Timings = r.messages, r.omitted, r.callID, r.timings
}

// milliseconds is never zero, which stands for an event that did not happen.
func milliseconds(d time.Duration) float64 { return float64(max(1, d.Microseconds())) / 1000 }
