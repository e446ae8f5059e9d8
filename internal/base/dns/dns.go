// Package dns asks several name servers at once, and keeps the last answer to each question for when none replies.
package dns

import (
	"context"
	"errors"
	"net/netip"
	"strings"
	"sync"
	"time"

	wire "github.com/miekg/dns"
	"golang.org/x/sync/singleflight"
)

const (
	// Patience is the longest that one question waits.
	Patience = 2500 * time.Millisecond
	// grace is how long other questions get once one of a set has found records. Some networks drop those for AAAA or NAPTR.
	grace = 300 * time.Millisecond

	maxRecords    = 16 // that are read of one answer
	maxRemembered = 1 << 15
)

// ErrNotFound means that the servers know of no such record.
var ErrNotFound = errors.New("no such name")

// Options configure a client.
type Options struct {
	// Servers replace the system's.
	Servers []netip.AddrPort
	// ThenSystem has the system's servers asked for a name that Servers do not give.
	ThenSystem bool
	// Exchange, if set, stands in for the network, and the system's files are not read.
	Exchange func(ctx context.Context, server netip.AddrPort, query *wire.Msg) (*wire.Msg, error)
}

// Client is safe for concurrent use.
type Client struct {
	options Options
	system  system

	mu         sync.Mutex
	answered   netip.AddrPort // the server that did last; it is asked first
	silent     map[netip.AddrPort]time.Time
	remembered map[question][]wire.RR

	dialling singleflight.Group // the look-ups of DialContext
}

type question struct {
	name string
	kind uint16
}

// answer may have both records and an error: they are then those of an earlier one.
type answer struct {
	records []wire.RR
	ttl     time.Duration
	err     error
}

// New returns a client, which needs no closing.
func New(options Options) *Client {
	c := &Client{options: options, silent: map[netip.AddrPort]time.Time{}, remembered: map[question][]wire.RR{}}
	c.system.absent = options.Exchange != nil
	if options.Exchange == nil {
		c.options.Exchange = exchange
	}
	return c
}

// Lookup is the questions that one name leads to. It is safe for concurrent use.
type Lookup struct {
	client *Client

	mu  sync.Mutex
	ttl time.Duration
	err error
}

// Begin starts a look-up.
func (c *Client) Begin() *Lookup { return &Lookup{client: c, ttl: forever} }

const forever = time.Duration(1<<63 - 1)

// Outcome returns the shortest TTL of the records that were found, and why some question had no answer, if one had none.
func (l *Lookup) Outcome() (time.Duration, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.ttl, l.err
}

// ask puts questions at once, and returns the records of each.
func (l *Lookup) ask(ctx context.Context, questions ...question) [][]wire.RR {
	ctx, cancel := context.WithTimeout(ctx, Patience)
	defer cancel()
	records := make([][]wire.RR, len(questions))
	var hurry *time.Timer
	var asking sync.WaitGroup
	for i, q := range questions {
		asking.Go(func() {
			a := l.client.recall(q, l.client.search(ctx, q))
			records[i] = a.records
			l.mu.Lock()
			defer l.mu.Unlock()
			switch {
			case a.err != nil && l.err == nil:
				l.err = a.err
			case a.err == nil && len(a.records) > 0:
				l.ttl = min(l.ttl, a.ttl)
				if hurry == nil {
					hurry = time.AfterFunc(grace, cancel)
				}
			}
		})
	}
	asking.Wait()
	if hurry != nil {
		hurry.Stop()
	}
	return records
}

// recall remembers an answer, or completes a failure with the last one.
func (c *Client) recall(q question, a answer) answer {
	q.name = strings.ToLower(q.name)
	c.mu.Lock()
	defer c.mu.Unlock()
	switch _, known := c.remembered[q]; {
	case a.err != nil:
		a.records = c.remembered[q]
	case len(a.records) == 0:
		delete(c.remembered, q)
	case known || len(c.remembered) < maxRemembered: // the configured names came first
		c.remembered[q] = a.records
	}
	return a
}

// search tries the names that the system's search list makes of one, and then the system's servers if it should.
func (c *Client) search(ctx context.Context, q question) (a answer) {
	system := c.system.read()
	groups := [][]netip.AddrPort{c.options.Servers}
	switch {
	case len(c.options.Servers) == 0:
		groups[0] = system.servers
	case c.options.ThenSystem && len(system.servers) > 0:
		groups = append(groups, system.servers)
	}
	for i, servers := range groups {
		ctx, cancel := share(ctx, len(groups)-i)
		defer cancel()
		for _, name := range system.names.NameList(q.name) {
			next := c.resolve(ctx, servers, question{name, q.kind})
			if len(next.records) > 0 {
				return next
			}
			if a.err == nil {
				a.err = next.err
			}
		}
	}
	return a
}

// share returns a context with one of so many equal parts of the time that is left.
func share(ctx context.Context, parts int) (context.Context, context.CancelFunc) {
	deadline, bounded := ctx.Deadline()
	if !bounded {
		return context.WithCancel(ctx)
	}
	return context.WithTimeout(ctx, time.Until(deadline)/time.Duration(parts))
}
