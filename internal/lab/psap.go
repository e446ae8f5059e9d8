package lab

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/emiago/sipgo/sip"

	"github.com/pcscf/pcscf/internal/ops/ladder"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

const rememberedCalls = 1000

// Report is what a PSAP was told of one emergency.
type Report struct {
	Time       time.Time `json:"time"`
	Method     string    `json:"method"`
	Service    string    `json:"service"`
	Identities []string  `json:"identities"` // P-Asserted-Identity
	Access     []string  `json:"access"`     // P-Access-Network-Info
	Locations  []string  `json:"geolocation,omitempty"`
	CallID     string    `json:"call_id"`

	pcscf netip.AddrPort
}

// PSAP answers every call, and can call back. It stands for an E-CSCF and all that lies behind it.
type PSAP struct {
	agent    *agent
	onReport func(Report)

	reportsMu sync.Mutex
	reports   []Report
}

// NewPSAP returns a PSAP that Listen will put on the network. onReport may be nil.
func NewPSAP(onReport func(Report)) (*PSAP, error) {
	a, err := newAgent("psap")
	if err != nil {
		return nil, err
	}
	p := &PSAP{agent: a, onReport: onReport}
	a.onRequest = p.note
	return p, nil
}

// Answering sets how long each call rings, and who gets it once it is established. It must come before Listen.
func (p *PSAP) Answering(ring time.Duration, onCall func(*Call)) {
	p.agent.ring, p.agent.onCall = ring, onCall
}

// Listen serves one more socket, and returns its address. Callbacks leave from the first.
func (p *PSAP) Listen(protocol transport.Protocol, addr netip.AddrPort, tap Tap) (netip.AddrPort, error) {
	if addr.Addr().IsUnspecified() {
		return addr, errors.New("the lab PSAP puts its address in Contact, so it cannot be a wildcard")
	}
	return p.agent.listen(protocol, addr, tap)
}

func (p *PSAP) note(req *sip.Request) {
	r := Report{
		Time: time.Now(), Method: string(req.Method), Service: req.Recipient.String(),
		Identities: Values(req, "P-Asserted-Identity"), Locations: Values(req, "Geolocation"),
	}
	if id := req.CallID(); id != nil {
		r.CallID = id.Value()
	}
	for _, h := range req.GetHeaders("P-Access-Network-Info") {
		r.Access = append(r.Access, h.Value())
	}
	if addr, err := netip.ParseAddr(req.Via().Host); err == nil {
		r.pcscf = netip.AddrPortFrom(addr, uint16(req.Via().Port))
	}
	p.reportsMu.Lock()
	p.reports = append(p.reports[max(0, len(p.reports)+1-rememberedCalls):], r)
	p.reportsMu.Unlock()
	if p.onReport != nil {
		p.onReport(r)
	}
}

// Reports returns the latest emergencies, oldest first.
func (p *PSAP) Reports() []Report {
	p.reportsMu.Lock()
	defer p.reportsMu.Unlock()
	return append([]Report{}, p.reports...)
}

// CallBack calls an identity, or the latest caller if it is "", through the P-CSCF that sent the latest call.
func (p *PSAP) CallBack(ctx context.Context, identity string) (*Call, error) {
	for _, r := range slices.Backward(p.Reports()) {
		if identity == "" && len(r.Identities) > 0 {
			identity = r.Identities[0]
		}
		if identity == "" || !r.pcscf.IsValid() {
			continue
		}
		return p.Call(ctx, identity, r.pcscf)
	}
	return nil, errors.New("nobody has called yet")
}

// Call calls an identity back through a next hop.
func (p *PSAP) Call(ctx context.Context, identity string, next netip.AddrPort) (*Call, error) {
	invite, err := newRequest(sip.INVITE, identity, "<sip:psap@psap.lab.test>", "<"+identity+">",
		"Contact: <"+p.agent.contactURI()+">", "Priority: psap-callback")
	if err != nil {
		return nil, err
	}
	return p.agent.call(ctx, invite, next)
}

// Handler serves GET /calls, and POST /callback with an optional form value "to".
func (p *PSAP) Handler() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /calls", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		body, _ := json.Marshal(p.Reports()) //nolint:errchkjson // their times are of the present
		_, _ = fmt.Fprintf(w, "%s\n", ladder.PrintableJSON(body))
	})
	mux.HandleFunc("POST /callback", func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), 40*time.Second)
		defer cancel()
		call, err := p.CallBack(ctx, r.FormValue("to"))
		if err == nil {
			time.Sleep(200 * time.Millisecond) // long enough to count as a call
			err = call.HangUp(ctx)
		}
		if err != nil {
			http.Error(w, "callback failed: "+err.Error(), http.StatusBadGateway)
			return
		}
		_, _ = fmt.Fprintln(w, "answered, and hung up")
	})
	return mux
}

// Addr returns where the PSAP listens.
func (p *PSAP) Addr() netip.AddrPort { return p.agent.Addr() }

// Close stops the PSAP.
func (p *PSAP) Close() { p.agent.Close() }
