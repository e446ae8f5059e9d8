package rx

import (
	"encoding/base64"
	"slices"
	"strings"

	"github.com/pcscf/pcscf/internal/policy/diameter"
)

// maxClass is the room that RFC 6733 8.20 asks a client to keep for the Class AVPs of a session.
const maxClass = 4096

// route is what it takes to reach a Diameter session.
type route struct {
	id          string
	peer        *peer  // nil if another client opened it
	host, realm string // of the PCRF, once it has answered
	class       string // as Handle has it
	state       uint32 // its Origin-State-Id then, or zero
	unsure      bool   // its first AAR may still be queued at the PCRF
}

// Handle is what it takes to end a session from another client. It can be stored as JSON.
type Handle struct {
	SessionID string `json:"session_id"`
	// Host and Realm are the PCRF's.
	Host  string `json:"host"`
	Realm string `json:"realm"`
	// State is its Origin-State-Id, if it gives one. Resume can then tell that it has restarted.
	State uint32 `json:"state,omitempty"`
	// Class has the Class AVPs that it wants back, each in base64 and followed by a comma.
	Class string `json:"class,omitempty"`
}

func (r route) handle() Handle { return Handle{r.id, r.host, r.realm, r.state, r.class} }

func (h Handle) route() route {
	return route{id: h.SessionID, host: h.Host, realm: h.Realm, state: h.State, class: h.Class}
}

func (r route) predates(state uint32) bool { return r.state != 0 && r.state < state }

// follow takes what an AAA says of the way to its session. Its Class AVPs replace the earlier ones, if it has any.
func (r *route) follow(aaa *diameter.Message, via *peer) {
	r.peer, r.host, r.realm = via, aaa.Text(diameter.OriginHost), aaa.Text(diameter.OriginRealm)
	r.state = via.client.states[r.host]
	var class string
	room := maxClass
	for value := range aaa.Texts(diameter.Class) {
		room -= max(len(value), 4)
		if room >= 0 {
			class += base64.StdEncoding.EncodeToString([]byte(value)) + ","
		}
	}
	if class != "" {
		r.class = class
	}
}

func (r route) addClass(m *diameter.Message) {
	for rest := r.class; rest != ""; {
		var text string
		text, rest, _ = strings.Cut(rest, ",")
		value, _ := base64.StdEncoding.DecodeString(text) // a damaged one goes as far as it reads
		m.Add(diameter.Class.Text(string(value)))
	}
}

// role is what a peer has shown itself to be.
type role uint8

const (
	unproven role = iota // it offers Rx, as a PCRF and a proxy agent both do (TS 29.213 7.3.3)
	agent                // it offers relay, or has passed on another's answer, or has redirected
	server               // it has refused in its own name what was meant for another
)

// linkFor returns a connection that leads to a session's PCRF: the one that did before,
// another to the same node, or one to an agent. If no peer is that PCRF, any that may be an agent will do.
func (c *Client) linkFor(r route) *link {
	if r.peer != nil && r.peer.usable() {
		return r.peer.link
	}
	same := func(p *peer) bool { return p.is(r.host) || r.peer != nil && p.is(r.peer.host) }
	isPeer := c.anyPeer(func(p *peer) bool { return p.is(r.host) })
	for _, leads := range [...]func(*peer) bool{
		same,
		func(p *peer) bool { return p.role == agent && (r.host != "" || r.peer != nil && r.peer.role == agent) },
		func(p *peer) bool { return p.role == unproven && p.referrer == nil && r.host != "" && !isPeer },
	} {
		peers := slices.DeleteFunc(slices.Clone(c.peers), func(p *peer) bool { return !p.usable() || !leads(p) })
		if len(peers) > 0 {
			c.turn++ // one that cannot deliver is not asked each time
			return peers[c.turn%len(peers)].link
		}
	}
	return nil
}

// misdelivered learns a peer's role from an answer. It reports whether a PCRF has refused another PCRF's session, which says nothing of that.
func (p *peer) misdelivered(request, answer *diameter.Message) bool {
	origin := answer.Text(diameter.OriginHost)
	if origin != "" && !p.is(origin) {
		p.role = agent
	}
	if p.role == agent || !answer.Result().Permanent() {
		return false
	}
	meant := request.Text(diameter.DestinationHost)
	if meant == "" || p.is(meant) {
		return false
	}
	p.role = server
	return true
}
