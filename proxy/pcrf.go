package proxy

import (
	"errors"

	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/policy/diameter"
	"github.com/pcscf/pcscf/rx"
)

func (n *node) connectPCRF() (*rx.Client, error) {
	c := &n.boot.Rx
	if len(c.Peers) == 0 {
		return nil, nil
	}
	peers := make([]string, len(c.Peers))
	for i, peer := range c.Peers {
		peers[i] = peer.String()
	}
	return rx.NewClient(rx.Config{
		TLS: n.rxTLS(), SCTPAddresses: config.Addrs(c.SCTPAddresses), NCILowBits: c.NCIBits == "low",
		OriginHost: string(c.OriginHost), OriginRealm: string(c.OriginRealm), DestinationRealm: string(c.DestinationRealm),
		Peers: peers, Timeout: c.Timeout, Watchdog: c.Watchdog, Logger: n.log.Logger, Dial: n.dialPCRF,
		Observe: func(x rx.Exchange) {
			n.metrics.RxRequests.WithLabelValues(x.Command, rxResult(x.Err)).Inc()
			if x.Command == "AAR" {
				n.metrics.RxDuration.Observe(x.Elapsed.Seconds())
			}
		},
	})
}

func rxResult(err error) string {
	result, refused := errors.AsType[rx.ResultError](err)
	switch {
	case err == nil:
		return "success"
	case diameter.Result(result) == diameter.IPCANSessionNotAvailable:
		return "unknown_address"
	case refused:
		return "refused"
	case errors.Is(err, rx.ErrTimeout):
		return "timeout"
	case errors.Is(err, rx.ErrNoPeer):
		return "no_peer"
	case errors.Is(err, rx.ErrBusy):
		return "busy"
	}
	return "failed"
}

// session is an Rx session, or none where there is no PCRF.
type session struct {
	rx       *rx.Session
	accepted bool                // by a PCRF, in time
	holder   identity.Subscriber // as that PCRF said
	plmn     identity.PLMN
}

func (s *session) close() {
	if s.rx != nil {
		s.rx.Close()
	}
}

// take returns the session for another to close.
func (s *session) take() (taken *rx.Session) {
	taken, s.rx = s.rx, nil
	return taken
}

// askPCRF opens the call's session, an emergency one unless service is empty.
func (c *call) askPCRF(service emergency.Service, then func(identity.Subscriber)) {
	s := c.shard
	s.askPCRF(c.first, &c.session, rx.Request{Address: c.flow.Remote.Addr(), Service: string(service), Locate: service != "" && s.config.Rx.Location, OnEvent: c.hear}, then)
}

// askPCRF opens a session and stores it in *into. then gets whoever holds the
// address, or nobody if that cannot be learnt: no failure here stops a request.
func (s *shard) askPCRF(r *relay, into *session, request rx.Request, then func(identity.Subscriber)) {
	if s.pcrf == nil {
		then(identity.Subscriber{})
		return
	}
	callID := r.server.Request.CallID
	if request.Service != "" {
		request.Priority = s.config.Rx.Priority
	}
	request.OnAnswer = func(a rx.Answer) {
		if a.Discarded > 0 {
			s.metrics.RxDiscarded.Add(float64(a.Discarded))
			s.log.Warn("the PCRF gave an identity that is not well formed", "call_id", logText(callID))
		}
		if a.Err != nil {
			s.log.Warn("the PCRF gave no identity", "call_id", logText(callID), "cause", a.Err)
		}
		if errors.Is(a.Err, rx.ErrNoPeer) || errors.Is(a.Err, rx.ErrBusy) {
			s.metrics.RxRequests.WithLabelValues("AAR", rxResult(a.Err)).Inc()
		}
		s.post(func() {
			s.step(r, func() {
				into.accepted, into.holder, into.plmn = a.Err == nil, a.Subscriber, identity.PLMN(a.PLMN)
				then(a.Subscriber)
			})
		})
	}
	into.rx = s.pcrf.Open(request)
}
