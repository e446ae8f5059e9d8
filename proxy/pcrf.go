package proxy

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/pcscf/pcscf/internal/diameter"
	"github.com/pcscf/pcscf/internal/identity"
	"github.com/pcscf/pcscf/internal/transaction"
	"github.com/pcscf/pcscf/rx"
)

func (n *node) connectPCRF(dial func(context.Context, string) (net.Conn, error)) (*rx.Client, error) {
	c := &n.config.Rx
	if len(c.Peers) == 0 {
		return nil, nil
	}
	peers := make([]string, len(c.Peers))
	for i, peer := range c.Peers {
		peers[i] = peer.String()
	}
	var local []netip.Addr
	for _, addr := range c.SCTPAddresses {
		local = append(local, addr.Addr)
	}
	tls, err := c.TLS.Load()
	if err != nil {
		return nil, fmt.Errorf("rx.tls: %w", err)
	}
	return rx.NewClient(rx.Config{
		TLS: tls, SCTPAddresses: local, NCILowBits: c.NCIBits == "low",
		OriginHost: string(c.OriginHost), OriginRealm: string(c.OriginRealm), DestinationRealm: string(c.DestinationRealm),
		Peers: peers, Timeout: c.Timeout, Watchdog: c.Watchdog, Logger: n.log.Logger, Dial: dial,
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
	}
	return "failed"
}

// session is an Rx session, or none where there is no PCRF.
type session struct {
	rx       *rx.Session
	accepted bool                // by a PCRF, in time
	holder   identity.Subscriber // as that PCRF said
}

func (s *session) close() {
	if s.rx != nil {
		s.rx.Close()
	}
}

// askPCRF opens a session and stores it in *into. then gets whoever holds the
// address, or nobody if that cannot be learnt: no failure here stops a request.
func (s *shard) askPCRF(server *transaction.Server, into *session, request rx.Request, then func(identity.Subscriber)) {
	if s.pcrf == nil {
		then(identity.Subscriber{})
		return
	}
	callID := server.Request.CallID
	request.Priority = s.config.Rx.Priority
	request.OnAnswer = func(a rx.Answer) {
		if a.Discarded > 0 {
			s.metrics.RxDiscarded.Add(float64(a.Discarded))
			s.log.Warn("the PCRF gave an identity that is not well formed", "call_id", logText(callID))
		}
		if a.Err != nil {
			s.log.Warn("the PCRF gave no identity", "call_id", logText(callID), "cause", a.Err)
		}
		if errors.Is(a.Err, rx.ErrNoPeer) {
			s.metrics.RxRequests.WithLabelValues("AAR", rxResult(a.Err)).Inc()
		}
		s.resume(server, func() {
			into.accepted, into.holder = a.Err == nil, a.Subscriber
			then(a.Subscriber)
		})
	}
	s.writer.Flush() // the 100 goes first
	into.rx = s.pcrf.Open(request)
}
