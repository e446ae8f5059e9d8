package proxy

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/base/timer"
	"github.com/pcscf/pcscf/internal/ims/media"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/rx"
)

// bearer is what a call has asked of the PCRF for its media.
type bearer struct {
	// The INVITE that began the call. Each of its dialogs starts from it.
	invite      *message.Message
	phoneCalled bool

	owner  *dialog // whose media was authorised last
	voice  int     // the number of its first audio line
	forked bool    // the PCRF holds the media of several dialogs
}

// observeMedia reads a dialog's message once it has left, so that SDP never delays it.
func (d *dialog) observeMedia(m *message.Message, from transport.Side) {
	c := d.call
	if c.session.rx == nil || !c.shard.config.Rx.Media || len(m.Body) == 0 && m.Method != message.INVITE && m.IsRequest() {
		return
	}
	c.shard.afterSending(func() {
		if c.closed || d.ended {
			return
		}
		if d.media == nil {
			d.media = new(media.Negotiation)
			d.media.Observe(c.bearer.invite, c.bearer.phoneCalled)
		}
		c.authoriseMedia(d, d.media.Observe(m, from == transport.Access))
	})
}

// authoriseMedia tells the PCRF of a dialog's agreement. Early dialogs of a
// fork add up; the first to be answered then stands alone (TS 29.214 A.3).
func (c *call) authoriseMedia(d *dialog, changed bool) {
	b, answered := &c.bearer, c.answeredDialog()
	switch {
	case d.media == nil || d.media.Current.Offer == nil:
		return
	case answered == nil && changed:
		b.forked = b.forked || b.owner != nil && b.owner != d
	case answered == d && (changed || b.forked || b.owner != d):
		b.forked = false
	default:
		return
	}
	b.owner = d
	components, err := d.media.Current.Components(c.flow.Remote.Addr())
	if err != nil {
		c.shard.metrics.BearerFaults.WithLabelValues("unreadable_sdp").Inc()
		c.shard.log.Warn("a call goes on without a bearer of its own", "call_id", logText(c.id), "cause", err)
		return
	}
	if i := slices.IndexFunc(components, func(m rx.MediaComponent) bool { return m.Type == rx.Audio }); i >= 0 {
		b.voice = components[i].Number
	}
	c.session.rx.Authorise(components, b.forked)
}

func (c *call) answeredDialog() *dialog {
	if i := slices.IndexFunc(c.dialogs, func(d *dialog) bool { return d.confirmed && !d.ended }); i >= 0 {
		return c.dialogs[i]
	}
	return nil
}

// hear takes news from the PCRF, on the Rx client's goroutine. None of it ends an emergency call.
func (c *call) hear(e rx.Event) {
	s := c.shard
	s.post(func() {
		switch e.Kind {
		case rx.Identified:
			// Too late for the PSAP, but it lets a callback detect a reused address.
			if !c.closed && !c.mapping.Subscriber.Known() {
				c.mapping.Subscriber = e.Subscriber
				c.renew()
			}
			if c.record != nil {
				noteCaller(c.record, e.Subscriber, e.Subscriber)
			}
			c.handOver()
		case rx.Located:
			c.location = e.Location.AccessNetworkInfo()
			c.noteLocation()
			s.metrics.Locations.WithLabelValues("located").Inc()
			c.stopAwaitingLocation()
		case rx.NotLocated:
			s.metrics.Locations.WithLabelValues("unavailable").Inc()
			c.stopAwaitingLocation()
		case rx.MediaRefused:
			s.metrics.BearerFaults.WithLabelValues("refused").Inc()
			s.log.Warn("the PCRF refused a media line", "call_id", logText(c.id), "cause", e.Err)
		case rx.BearerLost:
			s.metrics.BearerFaults.WithLabelValues("lost").Inc()
			s.log.Warn("a call lost its bearer", "call_id", logText(c.id))
			c.lostBearer(e.Media)
		case rx.Aborted:
			s.metrics.BearerFaults.WithLabelValues("aborted").Inc()
			s.log.Warn("the PCRF aborted a call's session", "call_id", logText(c.id))
			s.addressReleased(c.phone(), e.Subscriber)
			c.lostBearer(nil)
			c.stopAwaitingLocation()
		}
	})
}

// awaitLocation holds the request for at most rx.location_wait, if a location may yet come.
func (c *call) awaitLocation(then func()) {
	wait := c.shard.config.Rx.LocationWait
	if wait == 0 || !c.shard.config.Rx.Location || !c.session.accepted || c.locationKnown {
		then()
		return
	}
	c.awaitingLocation = then
	c.shard.timers.Set(new(timer.Timer), wait, timer.Func(c.stopAwaitingLocation))
}

func (c *call) stopAwaitingLocation() {
	then := c.awaitingLocation
	if c.awaitingLocation, c.locationKnown = nil, true; then != nil {
		then()
	}
}

// addLocation puts the network's location into a message from the phone.
func (c *call) addLocation(m *message.Message) {
	if c.location != "" {
		m.Add(message.PAccessNetworkInfo, c.location)
	}
}

// followSessionTimer sets when to give up on a BYE, from a 2xx to an INVITE or UPDATE (RFC 4028 8.3).
func (c *call) followSessionTimer(res *message.Message) {
	limit := c.shard.config.Limits.CallDuration
	value, _, _ := strings.Cut(res.Get(message.SessionExpires), ";")
	if seconds, err := strconv.ParseUint(strings.TrimSpace(value), 10, 31); err == nil && seconds > 0 {
		interval := time.Duration(seconds) * time.Second
		limit = min(limit, interval+min(interval/2, transaction.Timeout)) // a refresh may still be under way
	}
	c.expires = c.shard.timers.Now() + limit
	c.schedule()
}
