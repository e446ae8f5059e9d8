package dns

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	wire "github.com/miekg/dns"
)

const (
	// stagger is how long a server is waited for alone, and repeatAfter how long before all are asked again.
	stagger, repeatAfter = 100 * time.Millisecond, 700 * time.Millisecond
	// doubt is how long a denial waits for a server that has yet to answer. One that lets it pass is taken for silent, for silentFor.
	doubt, silentFor = 800 * time.Millisecond, 20 * time.Second

	datagramSize = 1232 // fits any IPv6 path unfragmented
	maxAliases   = 8
)

var (
	errSilent  = errors.New("no name server answers")
	errAliases = errors.New("too many CNAME records in a row")
)

// resolve answers a question about a whole name, and follows its aliases.
func (c *Client) resolve(ctx context.Context, servers []netip.AddrPort, q question) answer {
	if _, ok := wire.IsDomainName(q.name); !ok {
		return answer{}
	}
	a, aliases := answer{ttl: forever}, 0
	for {
		reply, err := c.race(ctx, servers, q)
		if err != nil {
			return answer{err: err}
		}
		asked := q.name
		for ; aliases <= maxAliases; aliases++ {
			alias := a.take(reply, question{q.name, wire.TypeCNAME})
			if len(alias) == 0 {
				break
			}
			q.name = alias[0].(*wire.CNAME).Target
		}
		if aliases > maxAliases {
			return answer{err: errAliases}
		}
		a.records = a.take(reply, q)
		if len(a.records) > 0 || q.name == asked || reply.RecursionAvailable {
			return a
		}
	}
}

// take returns the records of a reply that answer a question, and notes their TTL.
func (a *answer) take(reply *wire.Msg, q question) (records []wire.RR) {
	for _, r := range reply.Answer {
		if h := r.Header(); h.Rrtype == q.kind && strings.EqualFold(h.Name, q.name) && len(records) < maxRecords {
			records, a.ttl = append(records, r), min(a.ttl, time.Duration(h.Ttl)*time.Second)
		}
	}
	return records
}

// race asks the servers in turn, without giving up on one that is slow. A server that denies a
// name is believed only after the others have had their turn: it may have started without its zone.
func (c *Client) race(ctx context.Context, servers []netip.AddrPort, q question) (*wire.Msg, error) {
	type outcome struct {
		server netip.AddrPort
		reply  *wire.Msg
		err    error
	}
	var asking sync.WaitGroup
	defer asking.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	servers, outcomes := c.inOrder(servers), make(chan outcome)
	next := time.NewTimer(0)
	defer next.Stop()
	var denial *wire.Msg
	var failure error
	var doubted bool
	for turn := 0; len(servers) > 0; {
		select {
		case <-next.C:
			if denial != nil && turn >= len(servers) {
				if doubted {
					c.noteSilence(servers)
				}
				if c.allSilent(servers) {
					return denial, nil
				}
				doubted = true
				next.Reset(doubt - stagger)
				continue
			}
			server := servers[turn%len(servers)]
			asking.Go(func() {
				reply, err := c.query(ctx, server, q)
				select {
				case outcomes <- outcome{server, reply, err}:
				case <-ctx.Done():
				}
			})
			turn++
			if turn%len(servers) == 0 && denial == nil {
				next.Reset(repeatAfter)
			} else {
				next.Reset(stagger)
			}
		case o := <-outcomes:
			switch {
			case o.err != nil:
				failure = o.err
			case len(o.reply.Answer) > 0:
				c.prefer(o.server)
				return o.reply, nil
			default:
				denial = o.reply
			}
			if i := slices.Index(servers, o.server); i >= 0 { // it has had its say
				servers, turn = slices.Delete(servers, i, i+1), turn-1
			}
			if turn < len(servers) {
				next.Reset(0)
			} else if denial != nil && !doubted {
				next.Reset(stagger)
			}
		case <-ctx.Done():
			servers, failure = nil, errSilent
		}
	}
	if denial != nil {
		return denial, nil
	}
	return nil, failure
}

func (c *Client) inOrder(servers []netip.AddrPort) []netip.AddrPort {
	c.mu.Lock()
	defer c.mu.Unlock()
	first := max(slices.Index(servers, c.answered), 0)
	return slices.Concat(servers[first:], servers[:first])
}

func (c *Client) prefer(server netip.AddrPort) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.answered = server
	delete(c.silent, server)
}

func (c *Client) allSilent(servers []netip.AddrPort) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return !slices.ContainsFunc(servers, func(s netip.AddrPort) bool { return time.Since(c.silent[s]) > silentFor })
}

func (c *Client) noteSilence(servers []netip.AddrPort) {
	c.mu.Lock()
	defer c.mu.Unlock()
	maps.DeleteFunc(c.silent, func(_ netip.AddrPort, since time.Time) bool { return time.Since(since) > silentFor })
	for _, s := range servers {
		c.silent[s] = time.Now()
	}
}

// query returns a reply only if that says what there is, or that there is nothing.
func (c *Client) query(ctx context.Context, server netip.AddrPort, q question) (*wire.Msg, error) {
	query := new(wire.Msg).SetQuestion(q.name, q.kind).SetEdns0(datagramSize, false)
	reply, err := c.options.Exchange(ctx, server, query)
	if err == nil && (reply.Rcode == wire.RcodeFormatError || reply.Rcode == wire.RcodeNotImplemented) { // RFC 6891 section 7
		query.Extra = nil
		reply, err = c.options.Exchange(ctx, server, query)
	}
	switch {
	case err != nil:
		return nil, err
	case reply.Rcode != wire.RcodeSuccess && reply.Rcode != wire.RcodeNameError:
		return nil, fmt.Errorf("%s answers %s", server, wire.RcodeToString[reply.Rcode])
	case !reply.Response || len(reply.Question) != 1 || reply.Question[0].Qtype != q.kind || !strings.EqualFold(reply.Question[0].Name, q.name):
		return nil, fmt.Errorf("%s answers another question", server)
	case len(reply.Answer) == 0 && reply.Rcode == wire.RcodeSuccess && !reply.Authoritative && !reply.RecursionAvailable:
		return nil, fmt.Errorf("%s only refers to other servers", server)
	}
	return reply, nil
}

func exchange(ctx context.Context, server netip.AddrPort, query *wire.Msg) (*wire.Msg, error) {
	reply, err := exchangeBy(ctx, "udp", server, query)
	if reply != nil && reply.Truncated {
		return exchangeBy(ctx, "tcp", server, query)
	}
	return reply, err
}

func exchangeBy(ctx context.Context, network string, server netip.AddrPort, query *wire.Msg) (*wire.Msg, error) {
	client := wire.Client{Net: network, Timeout: Patience}
	conn, err := client.DialContext(ctx, server.String())
	if err != nil {
		return nil, err
	}
	hangUp := func() { _ = conn.Close() }
	defer hangUp()
	stop := context.AfterFunc(ctx, hangUp) // the library heeds only a deadline
	defer stop()
	reply, _, err := client.ExchangeWithConnContext(ctx, query, conn)
	return reply, err
}
