package console

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"sync"
	"time"

	"github.com/pcscf/pcscf/internal/ops/ladder"
	"github.com/pcscf/pcscf/internal/ops/trace"
	"github.com/pcscf/pcscf/internal/sip/message"
)

// Trace draws a phone's messages as they pass at the nodes. The SIP goes to pcap too.
func (c Console) Trace(ctx context.Context, who string, duration time.Duration, pcap io.Writer) error {
	following, stop := context.WithTimeout(ctx, duration+10*time.Second)
	defer stop()
	var streams []io.Reader
	for _, node := range c.nodes() {
		body, err := node.open(following, http.MethodGet, "/v1/trace?"+url.Values{"caller": {who}, "for": {duration.String()}}.Encode())
		if err != nil {
			return err
		}
		context.AfterFunc(following, func() { _ = body.Close() })
		streams = append(streams, body)
	}
	_, _ = fmt.Fprintf(c.Warnings, "Tracing for %v. Ctrl-C stops sooner.\n", duration)
	if c.Format == Table {
		ladder.Draw(c.Out, posts, nil)
	}
	_, err := pcap.Write(trace.PcapHeader())
	var mu sync.Mutex
	var reading sync.WaitGroup
	for _, stream := range streams {
		reading.Go(func() {
			for in, failure := json.NewDecoder(stream), error(nil); failure == nil; {
				var m trace.Message
				failure = in.Decode(&m)
				mu.Lock()
				if failure == nil {
					failure = c.printTraced(m, pcap)
				}
				if !errors.Is(failure, io.EOF) && ctx.Err() == nil {
					err = errors.Join(err, failure)
				}
				mu.Unlock()
			}
		})
	}
	reading.Wait()
	return err
}

func (c Console) printTraced(m trace.Message, pcap io.Writer) (err error) {
	if m.SIP != nil {
		_, err = pcap.Write(m.Packet())
	}
	switch {
	case m.Missed > 0:
		c.warn(fmt.Sprint("the node was too busy to look at ", m.Missed, " messages, and some may be this phone's"))
	case c.Format == JSON:
		err = errors.Join(err, writeJSON(c.Out, m, ""))
	default:
		ladder.Continue(c.Out, posts, []ladder.Rung{rungOf(m)})
	}
	return err
}

func rungOf(m trace.Message) ladder.Rung {
	far := map[trace.Party]ladder.Party{trace.Phone: phonePost, trace.Core: corePost}
	rung := ladder.Rung{From: cmp.Or(far[m.Party], policyPost), To: nodePost, Margin: m.At.Format("15:04:05.000"), Label: m.Text}
	if sip, _ := message.Parse(m.SIP); m.SIP != nil && sip != nil {
		rung.Label, rung.Notes = ladder.Describe(sip)
	}
	if m.Party == trace.Core {
		rung.Label += " (" + m.Remote.String() + ")"
	}
	if m.Sent {
		rung.From, rung.To = rung.To, rung.From
	}
	return rung
}
