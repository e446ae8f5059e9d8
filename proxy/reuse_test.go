package proxy

import (
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// In each test here Carol gets Dana's address, and no ASR says so.

const carolFrom = "From: <tel:+447700900003>;tag=c"

func TestHolderThatThePCRFNamesLate(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		h.misbehave(&pcrf.Fault{Delay: time.Second})
		h.registered("To: <" + danaSIP + ">")
		h.sleep(5 * time.Second)
		h.misbehave(nil)
		h.attach("127.0.0.21", carol)
		h.callAndHangUp(h.phone, danaFrom).lacks(danaTel)
	})
}

func TestNextHolderWhileThePCRFIsSilent(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		h.registered()
		h.misbehave(&pcrf.Fault{Ignore: true})
		for from, refused := range map[string]bool{carolFrom: true, danaFrom: false} {
			h.phone.send(h.phone.request("MESSAGE", "tel:+447700900500", from))
			if h.sleep(500 * time.Millisecond); len(h.phone.drain()) > 0 != refused {
				t.Errorf("%s is refused: %v", from, !refused)
			}
		}
	})
}

func TestNextHolderOnTheSameTLSPort(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		h.phone = h.party(transport.Access, transport.TLS, "127.0.0.21:5061")
		h.registered()
		h.attach("127.0.0.21", carol)
		h.callAndHangUp(h.phone).lacks(danaTel).has(string(carol.MSISDN))
	})
}

func TestNextHolderOfAPrivateNetworksAddressDials112(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		h.registered()
		sent := h.phone.send(h.phone.request("INVITE", "tel:112", "P-Private-Network-Indication: corp.test"))
		h.phone.expect("100")
		h.sleep(4 * time.Second) // the private network is silent
		h.phone.expectFailure("380", sent).has(sosURN)
		h.attach("127.0.0.21", carol)
		h.phone.send(h.phone.request("INVITE", "tel:112", "P-Private-Network-Indication: corp.test"))
		h.ecscf.expect("INVITE").has(string(carol.MSISDN))
	}, "ACCESS_PRIVATE_NETWORKS=127.0.0.21")
}

func TestGIBAFromAnotherSubscribersAddress(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		h.attach("127.0.0.21", carol)
		h.phone.send(strings.Replace(h.phone.homeRegister(), "Max-Forwards", "Via: SIP/2.0/UDP x;received=127.0.0.22\r\nMax-Forwards", 1))
		h.phone.expect("400")
		h.registered() // by a registrar that checks nothing
		h.callAndHangUp(h.phone, danaFrom).lacks(danaTel)
	})
}
