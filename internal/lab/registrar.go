package lab

import (
	"net/netip"

	"github.com/emiago/sipgo/sip"

	"github.com/pcscf/pcscf/internal/sip/transport"
)

// Registrar stands for a home network. It accepts every REGISTER unchallenged, as it would under GIBA.
type Registrar struct{ agent *agent }

// NewRegistrar returns a registrar on UDP at addr.
func NewRegistrar(addr netip.AddrPort, tap Tap) (*Registrar, error) {
	a, err := newAgent("scscf")
	if err != nil {
		return nil, err
	}
	a.server.OnRegister(func(req *sip.Request, tx sip.ServerTransaction) {
		res := sip.NewResponseFromRequest(req, sip.StatusOK, "OK", nil)
		sip.CopyHeaders("Path", req, res)
		sip.CopyHeaders("Contact", req, res)
		res.AppendHeader(sip.NewHeader("Expires", "3600"))
		_ = tx.Respond(res) // a lost answer is asked for again
	})
	if _, err := a.listen(transport.UDP, addr, tap); err != nil {
		a.Close()
		return nil, err
	}
	return &Registrar{a}, nil
}

// Addr returns where the registrar listens.
func (r *Registrar) Addr() netip.AddrPort { return r.agent.Addr() }

// Close stops the registrar.
func (r *Registrar) Close() { r.agent.Close() }
