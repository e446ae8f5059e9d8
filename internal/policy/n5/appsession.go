package n5

import (
	"container/list"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/policy"
	"github.com/pcscf/pcscf/internal/policy/sbi"
	"github.com/pcscf/pcscf/rx"
)

const (
	// Bounds on deletes that could not be delivered at once.
	maxDeletions, deletionLife = 100_000, time.Hour
	maxDeleters                = 512 // at one PCF, or at all those behind the SCPs
	// doubtLife is how long a create whose answer was lost can still be known by a notification.
	doubtLife = time.Minute
)

// appSession is an Individual Application Session Context at a PCF. Client.mu guards it.
type appSession struct {
	session    *session
	search     *search // nil if another node created it
	key        string
	otherKeys  []string // of those that shared it, and have ended
	uri        string   // empty until the PCF has answered
	subscriber identity.Subscriber
	won        bool // it is or was its session's own
	abandoned  bool // its create had no usable answer

	granted map[int]int // the number of flows in each media component
	resumed bool        // it may have more than that
	shared  bool        // a 303 led to it, so it has another's key
	forked  bool        // it may have the media of several dialogs

	early       []*eventsNotification // that overtook the answer
	named       string                // its URI, by a notification
	termination string                // the cause, once the PCF has asked for it

	released bool // its session has been told that the address is free

	pcf     *pcf
	epoch   int           // of its PCF, when it was last known to be there
	place   *list.Element // nil unless it is enrolled
	doubted bool          // its session has been told that it may be gone
}

func (a *appSession) grant(media []policy.Media) {
	for _, m := range media {
		a.granted[m.Number] = len(m.Flows)
	}
}

// enrol and the other methods of this file need c.mu.
func (c *Client) enrol(a *appSession) {
	c.byURI[a.uri] = append(c.byURI[a.uri], a)
	c.sessions++
	a.pcf = c.pcfAt(sbi.RootOf(a.uri, sbi.PolicyAuthorization))
	a.place = a.pcf.sessions.PushBack(a)
	if a.search != nil {
		a.epoch = a.pcf.epoch
	}
	if a.resumed { // it may be the oldest
		a.pcf.sessions.MoveToFront(a.place)
	}
}

func (c *Client) withdraw(a *appSession) {
	if a.place == nil {
		return
	}
	a.pcf.sessions.Remove(a.place)
	a.place = nil
	c.sessions--
	c.byURI[a.uri] = slices.DeleteFunc(slices.Clone(c.byURI[a.uri]), func(o *appSession) bool { return o == a })
	if len(c.byURI[a.uri]) == 0 {
		delete(c.byURI, a.uri)
	}
}

func (c *Client) forget(a *appSession) {
	c.withdraw(a)
	for _, key := range append(a.otherKeys, a.key) {
		if c.byKey[key] == a {
			delete(c.byKey, key)
		}
	}
}

// supplant is for a URI that a PCF has just given out. One that has restarted counts from 1 again, and
// whatever had the URI before must then neither modify nor delete the new session.
func (c *Client) supplant(uri string) {
	delete(c.deleting, uri)
	for _, old := range c.byURI[uri] {
		old.session.lose(old)
		c.spawn(old.session.interrupt)
	}
}

// abandon gives up a create. If that may have had its effect, a notification can still tell what to delete.
func (c *Client) abandon(a *appSession, inDoubt bool) {
	a.abandoned, a.early = true, nil
	if !inDoubt || c.deleteIfNamed(a) || len(c.byKey) > c.sessions+maxDeletions {
		c.forget(a)
		return
	}
	time.AfterFunc(doubtLife, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.forget(a)
	})
}

func (c *Client) deleteIfNamed(a *appSession) bool {
	if a.named != "" && len(c.byURI[a.named]) == 0 {
		c.delete(&deletion{claim: claim{uri: a.named, key: a.key}})
	}
	return a.named != ""
}

// end deletes an appSession, unless another session shares it. Its key stays good meanwhile, for a termination that crosses the delete.
func (c *Client) end(a *appSession) {
	c.withdraw(a)
	if sharers := c.byURI[a.uri]; len(sharers) > 0 {
		c.bequeath(a, sharers)
	} else {
		c.delete(&deletion{claim: a.claim(), of: a})
	}
}

// bequeath leaves a shared session to the others. The PCF may go on using a's keys, and has its media to remove.
func (c *Client) bequeath(a *appSession, sharers []*appSession) {
	const maxKeys = 16 // the first is that of terminations, and the last that of events
	heir := sharers[0]
	for _, key := range append(a.otherKeys, a.key) {
		delete(c.byKey, key)
		if len(heir.otherKeys) == maxKeys {
			delete(c.byKey, heir.otherKeys[maxKeys/2])
			heir.otherKeys = slices.Delete(heir.otherKeys, maxKeys/2, maxKeys/2+1)
		}
		c.byKey[key], heir.otherKeys = heir, append(heir.otherKeys, key)
	}
	var removed []policy.Media
	for _, m := range a.session.latest {
		if a.has(m.Number) && !wantedBy(sharers, m.Number) {
			removed = append(removed, policy.Media{Number: m.Number, Type: m.Type, Status: rx.Removed})
			heir.granted[m.Number] = a.granted[m.Number]
		}
	}
	if removed != nil {
		heir.session.queue(update{media: removed, inherited: true})
	}
}

func wantedBy(sharers []*appSession, number int) bool {
	return slices.ContainsFunc(sharers, func(a *appSession) bool {
		return slices.ContainsFunc(a.session.latest, func(m policy.Media) bool { return m.Number == number && m.Status != rx.Removed })
	})
}

// deletion is a delete that has not been answered yet.
type deletion struct {
	claim   claim
	of      *appSession // nil after the first try, or if it is another node's
	tries   int
	expires time.Time
}

func (c *Client) delete(d *deletion) {
	d.expires = time.Now().Add(deletionLife)
	c.deleting[d.claim.uri] = d
	c.queue(d)
}

// queue has a delete wait its turn, so that none is turned away when a node that stops sends all at once.
func (c *Client) queue(d *deletion) {
	var root sbi.Root
	if !c.sbi.Indirect(sbi.PCF) {
		root = sbi.RootOf(d.claim.uri, sbi.PolicyAuthorization)
	}
	p := c.pcfAt(root)
	p.deletions = append(p.deletions, d)
	if p.deleters == maxDeleters {
		return
	}
	p.deleters++
	c.spawn(func() {
		for d := c.nextDeletion(p); d != nil; d = c.nextDeletion(p) {
			c.tryDelete(d)
		}
	})
}

// nextDeletion does not need c.mu.
func (c *Client) nextDeletion(p *pcf) *deletion {
	c.mu.Lock()
	defer c.mu.Unlock()
	for len(p.deletions) > 0 && c.ctx.Err() == nil {
		d := p.deletions[0]
		p.deletions[0], p.deletions = nil, p.deletions[1:]
		if c.deleting[d.claim.uri] == d {
			return d
		}
		if d.of != nil {
			c.forget(d.of)
		}
	}
	p.deleters--
	return nil
}

func (c *Client) sendDelete(uri string) error {
	path, query, hasQuery := strings.Cut(uri, "?")
	address := strings.TrimSuffix(path, "/") + "/delete"
	if hasQuery {
		address += "?" + query
	}
	_, err := c.do(sbi.Request{Service: sbi.PolicyAuthorization, Method: http.MethodPost, URL: address, Urgency: sbi.Deferrable, Once: true})
	c.count("delete", err)
	return err
}

func (c *Client) tryDelete(d *deletion) {
	uri, err := d.claim.uri, c.confirm(&d.claim, sbi.Deferrable)
	if err == nil {
		err = c.sendDelete(uri)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if d.of != nil {
		c.forget(d.of)
	}
	d.of, d.tries, d.claim.epoch = nil, d.tries+1, 0
	switch settled := err == nil || isRefusal(err) || lacksPDUSession(err); {
	case c.deleting[uri] != d:
	case settled:
		delete(c.deleting, uri)
	case len(c.deleting) > maxDeletions || time.Now().After(d.expires):
		delete(c.deleting, uri)
		c.config.Log.Warn("a session is left at a PCF that takes no delete", "pcf", sbi.RootOf(uri, sbi.PolicyAuthorization), "cause", err)
	case problemIn(err).Status == http.StatusTooManyRequests: // it will be taken, so Shutdown waits
		c.spawn(func() {
			select {
			case <-time.After(pauseAfter(d.tries)):
				c.requeue(d)
			case <-c.ctx.Done():
			}
		})
	default:
		time.AfterFunc(pauseAfter(d.tries), func() { c.requeue(d) })
	}
}

// requeue does not need c.mu.
func (c *Client) requeue(d *deletion) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.deleting[d.claim.uri] == d {
		c.queue(d)
	}
}

// pauseAfter rises from 250 ms to 5 s with the number of failures.
func pauseAfter(tries int) time.Duration { return min(time.Second/8<<min(tries, 8), 5*time.Second) }
