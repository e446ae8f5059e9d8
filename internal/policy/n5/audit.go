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
	maxAuditReads = 64
	maxPCFs       = 256
)

// pcf is what the client has at one root. Client.mu guards it.
type pcf struct {
	sessions list.List // of *appSession, the oldest first
	auditing bool
	doubted  bool // a connection has ended since the last audit began
	reads    bool // it has answered a read with something other than 404
	noReads  bool // it has refused the method
}

func (c *Client) pcfAt(root sbi.Root) *pcf {
	if c.pcfs[root] == nil {
		if len(c.pcfs) >= maxPCFs {
			maps.DeleteFunc(c.pcfs, func(_ sbi.Root, p *pcf) bool { return p.sessions.Len() == 0 })
		}
		c.pcfs[root] = new(pcf)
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
		p.doubted = p.sessions.Len() > 0 && (p.doubted || doubted(root))
		if p.sessions.Len() > 0 && !p.auditing && (p.doubted || !p.noReads) && c.ctx.Err() == nil {
			p.auditing = true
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
	for again := true; again; again = p.doubted && c.ctx.Err() == nil {
		doubted := p.doubted
		p.doubted = false
		if c.mayHaveLostAll(p, doubted) {
			c.interruptAll(p)
		}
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

// check reads an appSession, and forgets it if it has gone. current is false if it was ended meanwhile.
func (c *Client) check(a *appSession) (found finding, current bool) {
	s := a.session
	s.lock()
	uri := a.uri
	s.unlock()
	res, err := c.read(uri, sbi.Ordinary)
	var answer appSessionContext
	sbi.Decode(res.Body, &answer)
	s.lock()
	defer s.unlock()
	p, owner := a.pcf, answer.Request.NotifyURI
	switch {
	case err == nil && owner != "" && !strings.HasSuffix(owner, a.key) && (a.search == nil || !a.resumed): // its URI has been given out again
		found = gone
	case err == nil:
		found, p.reads, a.doubted = present, true, false
	case res.Status == http.StatusNotFound && (p.reads || problemIn(err).Cause == "APPLICATION_SESSION_CONTEXT_NOT_FOUND"): // else it may lack the operation
		found = gone
	case res.Status == http.StatusMethodNotAllowed || res.Status == http.StatusNotImplemented:
		p.reads, p.noReads = true, true
	case errors.Is(err, sbi.ErrDown) || res.Status == http.StatusBadGateway || res.Status == http.StatusGatewayTimeout:
		found = unreachable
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
