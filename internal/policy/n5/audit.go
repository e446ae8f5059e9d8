package n5

import (
	"container/list"
	"errors"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/policy"
	"github.com/pcscf/pcscf/internal/policy/sbi"
)

// Nothing in N5 tells that a PCF has restarted. Connections end as a matter of course, and
// behind an SCP they do not end at all. So the client reads each PCF's oldest session.

const (
	auditInterval = 4 * time.Second
	auditRest     = 250 * time.Millisecond // some peers end a connection after each answer
	maxAuditReads = 64
	maxPCFs       = 256
)

// pcf is what the client has at one root. Client.mu guards it.
type pcf struct {
	sessions list.List // of *appSession, the oldest first
	// epoch counts from 1, and rises whenever it may have restarted.
	epoch     int
	deletions []*deletion
	deleters  int
	audited   time.Time
	auditing  bool
	doubted   bool // a connection has ended since the last audit began
	reads     bool // it has answered a read with something other than 404
	noReads   bool // it has refused the method
}

func (c *Client) pcfAt(root sbi.Root) *pcf {
	if c.pcfs[root] == nil {
		if len(c.pcfs) >= maxPCFs {
			maps.DeleteFunc(c.pcfs, func(_ sbi.Root, p *pcf) bool { return p.sessions.Len() == 0 && p.deleters == 0 })
		}
		c.pcfs[root] = &pcf{epoch: 1}
	}
	return c.pcfs[root]
}

func (c *Client) auditRegularly() {
	tick := time.NewTicker(auditInterval)
	defer tick.Stop()
	for {
		select {
		case <-tick.C:
			c.auditAll(func(sbi.Root) bool { return false })
		case <-c.ctx.Done():
			return
		}
	}
}

// doubt follows the end of a connection.
func (c *Client) doubt(origin sbi.Root) {
	c.auditAll(func(root sbi.Root) bool { return root.Origin() == origin })
}

func (c *Client) auditAll(doubted func(sbi.Root) bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, root := range slices.Sorted(maps.Keys(c.pcfs)) {
		p := c.pcfs[root]
		if doubted(root) {
			p.epoch++
		}
		p.doubted = p.sessions.Len() > 0 && (p.doubted || doubted(root))
		if p.sessions.Len() > 0 && !p.auditing && time.Since(p.audited) >= auditRest && (p.doubted || !p.noReads) && c.ctx.Err() == nil {
			p.auditing, p.audited = true, time.Now()
			c.running.Go(func() { c.audit(p) })
		}
	}
}

// finding is what a read shows of an appSession.
type finding uint8

const (
	inconclusive finding = iota
	present
	gone
	unreachable
)

func (c *Client) audit(p *pcf) {
	c.mu.Lock()
	defer c.mu.Unlock()
	doubted := p.doubted
	p.doubted = false
	if c.mayHaveLostAll(p, doubted) {
		c.interruptAll(p)
	}
	p.auditing = false
}

// mayHaveLostAll releases c.mu while it reads. One session may have gone by itself; two in a row have not.
func (c *Client) mayHaveLostAll(p *pcf, doubted bool) bool {
	for range maxAuditReads {
		if p.sessions.Len() == 0 {
			return false
		}
		a := p.sessions.Front().Value.(*appSession)
		expected := a.doubted
		c.mu.Unlock()
		found, current := c.check(a)
		c.mu.Lock()
		switch {
		case found == unreachable: // its notifications may not get through either
			return true
		case found == present && !a.resumed:
			return false
		case !current:
		case found != gone:
			return doubted
		case !expected && doubted:
			return true
		case !expected:
			doubted = true
		}
	}
	return doubted
}

// claim is a URI that was once given to the client. A PCF that has restarted may have given it to another node since.
type claim struct {
	uri   string
	key   string // empty if the session has another's
	epoch int
}

// claim needs c.mu.
func (a *appSession) claim() claim {
	if a.shared {
		return claim{uri: a.uri, epoch: a.epoch}
	}
	return claim{a.uri, a.key, a.epoch}
}

// examine reads the session of a claim, which gets the PCF's epoch unless that fails.
func (c *Client) examine(x *claim, u sbi.Urgency) (found finding, err error) {
	c.mu.Lock()
	p := c.pcfAt(sbi.RootOf(x.uri, sbi.PolicyAuthorization))
	epoch := p.epoch
	c.mu.Unlock()
	res, err := c.read(x.uri, u)
	var answer appSessionContext
	sbi.Decode(res.Body, &answer)
	c.mu.Lock()
	defer c.mu.Unlock()
	switch owner := answer.Request.NotifyURI; {
	case err == nil && owner != "" && !strings.HasSuffix(owner, x.key):
		return gone, errGone
	case err == nil:
		found, p.reads = present, true
	case res.Status == http.StatusNotFound && (p.reads || problemIn(err).Cause == errGone.Cause): // else it may lack the operation
		return gone, errGone
	case res.Status == http.StatusMethodNotAllowed || res.Status == http.StatusNotImplemented:
		p.reads, p.noReads = true, true
	case errors.Is(err, sbi.ErrDown) || res.Status == http.StatusBadGateway || res.Status == http.StatusGatewayTimeout:
		return unreachable, err
	case res.Status == 0:
		return inconclusive, err
	}
	x.epoch = epoch
	return found, nil
}

// confirm returns nil unless a modify or a delete could hit another call's session. It does not need c.mu.
func (c *Client) confirm(x *claim, u sbi.Urgency) (err error) {
	c.mu.Lock()
	p := c.pcfAt(sbi.RootOf(x.uri, sbi.PolicyAuthorization))
	inDoubt := x.epoch != p.epoch && !p.noReads
	c.mu.Unlock()
	if inDoubt {
		_, err = c.examine(x, u)
	}
	return err
}

// check reads an appSession, and forgets it if it has gone. current is false if it was ended meanwhile.
func (c *Client) check(a *appSession) (found finding, current bool) {
	s := a.session
	s.lock()
	x := a.claim()
	s.unlock()
	found, _ = c.examine(&x, sbi.Ordinary)
	s.lock()
	defer s.unlock()
	if found == present {
		a.epoch, a.doubted = x.epoch, false
	}
	current = s.current == a
	if current && found == gone {
		s.lose(a)
		s.tell(policy.Event{Kind: policy.Interrupted})
	}
	return found, current
}

func (c *Client) checkResumed(a *appSession) {
	if found, current := c.check(a); current && found == unreachable {
		a.session.interrupt()
	}
}

// interruptAll tells each session once. It releases c.mu meanwhile.
func (c *Client) interruptAll(p *pcf) {
	p.epoch++
	var sessions []*session
	for e := p.sessions.Front(); e != nil; e = e.Next() {
		if a := e.Value.(*appSession); !a.doubted {
			a.doubted, sessions = true, append(sessions, a.session)
		}
	}
	c.mu.Unlock()
	defer c.mu.Lock()
	for _, s := range sessions {
		s.interrupt()
	}
}

func (s *session) interrupt() {
	s.lock()
	defer s.unlock()
	s.tell(policy.Event{Kind: policy.Interrupted})
}
