package proxy

import (
	"cmp"
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/sip/message"
)

// These tests are about a PSAP that hands its caller on.

const bridge = "sip:bridge-7@127.0.0.33"

func (c established) refer(target string) {
	c.psap.w.t.Helper()
	c.psap.exchange(c.phone, "REFER", "Refer-To: <"+target+">")
}

func (p *party) wantRefused(uri string) {
	p.w.t.Helper()
	p.send(p.request("INVITE", uri))
	p.expect("403")
}

func TestTransferGoesToTheECSCFAsAnEmergencyCall(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		phone, other := w.phone(aliceAt), w.phone(bobAt)
		phone.wantRefused(bridge)
		c := w.call(phone)
		w.sleep(time.Second)
		c.refer(bridge + ";method=INVITE?Replaces=x%3Bto-tag%3D1%3Bfrom-tag%3D2")
		other.wantRefused(bridge)
		phone.wantRefused("sip:bridge-8@127.0.0.33")
		phone.wantRefused(bridge + ";maddr=127.0.0.9")

		phone.through(b).send(phone.request("INVITE", bridge, "Replaces: x;to-tag=1;from-tag=2", "Route: <sip:127.0.0.9;lr>"))
		phone.expect("100")
		invite := w.ecscf.through(b).expect("INVITE").has("INVITE "+bridge+" SIP", "Replaces: x;").lacks("127.0.0.9").want(message.PAssertedIdentity, aliceIDs)
		second := w.answer(phone, invite)
		c.psap.exchange(c.phone, "BYE")
		second.phone.exchange(second.psap, "BYE")
		w.sleep(2 * time.Minute)
		phone.wantRefused(bridge)
	})
}

func TestTransferKeepsATargetThatLooksLikeAnEmergency(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		c := w.call(phone)
		for target, want := range map[string]string{
			"sip:sos@127.0.0.33": "", "sip:112@127.0.0.33": "", "urn:emergency:service:responder.fire": "", "tel:112": sosURN,
		} {
			c.refer(target)
			phone.send(phone.request("INVITE", target))
			phone.expect("100")
			second := w.answer(phone, w.ecscf.expect("INVITE").has("INVITE "+cmp.Or(want, target)+" SIP"))
			second.phone.exchange(second.psap, "BYE")
		}
		phone.wantRefused("urn:emergency:service:responder.police")
		phone.wantRefused("sip:sos.smith@auburn.test")
		phone.wantRefused("sip:sos.services.example.test")
	})
}

func TestTransferBetweenNodesThatCannotTalk(t *testing.T) {
	t.Parallel()
	for _, referAtOwner := range []bool{true, false} {
		playReplicas(t, func(w *world, b *host) {
			phone, other := w.phone(aliceAt), w.phone(bobAt)
			c := w.call(phone)
			w.a.redis.SetDown(true)
			b.redis.SetDown(true)
			w.sleep(5 * time.Second)
			first, second := w.a, b
			if !referAtOwner {
				first, second = b, w.a
			}
			c.moveTo(first)
			refer, _ := c.psap.exchange(c.phone, "REFER", `Refer-To: "Bridge" <`+bridge+"?Subject=x>;isfocus")
			refer.has(`"Bridge" <`+bridge+";pcscf-referral=", "?Subject=x>;isfocus")
			target, _, _ := strings.Cut(message.ParseAddress(refer.Get(message.ReferTo)).URI, "?")
			other.through(second).wantRefused(target)
			phone.through(second).wantRefused(strings.Replace(target, "bridge-7", "bridge-8", 1))
			phone.send(phone.request("INVITE", target))
			phone.expect("100")
			w.answer(phone, w.ecscf.through(second).expect("INVITE").has("INVITE "+bridge+" SIP"))
			w.sleep(2 * time.Minute)
			phone.drain()
			phone.wantRefused(target)
		})
	}
}

func TestPassSurvivesThePhonesOwnSpelling(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		phone := w.phone(aliceAt)
		c := w.call(phone)
		w.sleep(time.Second)
		w.a.redis.SetDown(true) // the other node alone has Redis, and takes the call over
		w.sleep(30 * time.Second)
		c.moveTo(b)
		refer, _ := c.psap.exchange(c.phone, "REFER", "Refer-To: tel:+44-7700-900998")
		_, pass, _ := strings.Cut(message.ParseAddress(refer.Get(message.ReferTo)).URI, ";")
		for _, uri := range []string{"sip:+447700900998;" + pass + "@evil.test;user=phone", "sip:+447700900998@evil.test;user=phone;" + pass} {
			phone.through(w.a).send(phone.request("INVITE", uri))
			phone.expect("100")
			w.sleep(200 * time.Millisecond)
			w.answer(phone, w.ecscf.through(w.a).expect("INVITE").has("INVITE tel:+447700900998 SIP"))
		}
	})
}

func TestNodeThatHasLostADialogKnowsAPSAPsReferByItsRoute(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		h.registered()
		phone, far := h.ordinaryCall("", "")
		c := h.call(h.world.phone(aliceAt))
		h.a.kill()
		h.a.start()
		far.routes[0] = strings.Replace(far.routes[0], ";lr", ";lr;em="+message.URIOf(c.psap.routes[0]).Params.Get("em"), 1) // another dialog's mark
		far.exchange(phone, "REFER", "Refer-To: <"+bridge+">")
		h.phone.send(h.phone.request("INVITE", bridge, danaFrom))
		h.ecscf.expectNothing()
		c.refer(bridge)
		c.phone.send(c.phone.party.request("INVITE", bridge))
		h.ecscf.expect("INVITE")
	}, "CORE_PSAP_SOURCES=127.0.0.2")
}

func TestReferWithTheTagsOfAnEmergencyCallNeedsItsMark(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		phone := h.world.phone(aliceAt)
		c := h.call(phone)
		c.psap.routes[0] = strings.Replace(c.psap.routes[0], ";em=", ";x=", 1) // as in a dialog that the phone has formed with itself
		c.refer(bridge)
		phone.send(phone.request("INVITE", bridge))
		h.ecscf.expectNothing()
	})
}

func TestPhoneNeverSeesTheEmergencyMark(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		phone := h.world.phone(aliceAt)
		h.ecscf.send(h.dial(phone).has(";em=").reply("486 Busy Here", "x"))
		phone.expect("486").has("Record-Route").lacks(";em")
	})
}

func TestTransferNeedsNoEmergencyRegistration(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		h.registered()
		h.phone.send(h.phone.request("INVITE", "tel:112", danaFrom))
		h.phone.expect("100")
		c := h.answer(h.phone, h.ecscf.expect("INVITE"))
		for _, target := range []string{bridge, sosURN + ".fire"} {
			c.refer(target)
			h.phone.send(h.phone.request("INVITE", target, danaFrom))
			h.phone.expect("100")
			h.answer(h.phone, h.ecscf.expect("INVITE").has("INVITE "+target))
		}
	}, "EMERGENCY_REQUIRE_REGISTRATION=true")
}

func TestOnlyAPSAPsReferOpensAWay(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		h.registered()
		phone, far := h.ordinaryCall("", "")
		far.exchange(phone, "REFER", "Refer-To: <"+bridge+">")
		h.phone.send(h.phone.request("INVITE", bridge, danaFrom))
		h.scscf.expect("INVITE")
		h.ecscf.expectNothing()

		roamer := h.world.phone(aliceAt)
		c := h.call(roamer)
		c.phone.exchange(c.psap, "REFER", "Refer-To: <"+bridge+">")
		c.refer(bridge + ";method=BYE")
		roamer.wantRefused(bridge)
		c.refer(bridge)
		h.detach("127.0.0.11")
		h.attach("127.0.0.11", carol)
		h.sleep(time.Second)
		roamer.wantRefused(bridge)
	})
}

func TestTransferWithoutAnECSCFGoesToItsTarget(t *testing.T) {
	t.Parallel()
	playRegion(t, func(r *region) {
		r.ecscf = r.north
		r.caller.send(r.caller.request("INVITE", sosURN, inTAC7))
		r.caller.expect("100")
		invite := r.north.expect("INVITE")
		r.north.send(invite.reply("200 OK", "psap", "Contact: <sip:127.0.0.31>"))
		c := established{phone: r.caller.callerEnd(r.caller.expect("200")), psap: r.north.calleeEnd(invite, "psap")}
		for target, next := range map[string]*party{bridge: r.airport, "sip:sos@127.0.0.33": r.airport, "tel:+447700900998": r.gateway} {
			c.refer(target)
			r.reaches(next, target, inTAC7).has("INVITE " + target)
			r.caller.drain()
		}
	}, "CORE_TRUSTED=127.0.0.31")
}

func TestInviteWithReplacesReachesThePhoneOfThatDialog(t *testing.T) {
	t.Parallel()
	for _, header := range []string{"Replaces", "Join"} {
		playReplicas(t, func(w *world, b *host) {
			phone := w.phone(aliceAt)
			c := w.call(phone)
			w.sleep(time.Second)
			names := header + ": " + c.invite.CallID + ";to-tag=" + c.invite.FromTag + ";from-tag=psap"
			w.ecscf.through(b)
			w.ecscf.expectFailure("481", w.callBack("sip:"+aliceAt, names+"2"))
			stranger := w.core("127.0.0.9:5070")
			stranger.send(stranger.request("INVITE", "sip:"+aliceAt, names))
			stranger.expect("403")

			w.callBack("sip:"+bobAt, names) // the dialog decides, not the Request-URI
			invite := phone.through(b).expect("INVITE").has(names, "INVITE sip:"+aliceAt)
			phone.send(invite.reply("200 OK", "new", "Contact: <sip:"+aliceAt+">"))
			conference := w.ecscf.callerEnd(w.ecscf.expect("200").has(aliceTel))
			c.phone.exchange(c.psap, "BYE")
			conference.exchange(phone.calleeEnd(invite, "new"), "BYE")
			w.ecscf.expectFailure("481", w.callBack("sip:"+aliceAt, names))
		})
	}
}
