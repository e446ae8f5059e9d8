package proxy

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/sip/message"
)

func (r *region) wantPassedOver(want string) {
	r.t.Helper()
	calls := r.calls("")
	if got := fmt.Sprint(calls[len(calls)-1].PassedOver); got != want {
		r.t.Errorf("the record has %s, not %s", got, want)
	}
}

func TestEachPSAPThatIsPassedOverIsInTheRecord(t *testing.T) {
	t.Parallel()
	playRegion(t, func(r *region) {
		r.write("psaps.csv", cellRows+"001-01,7,0x101,,sip:gone@nowhere.test\n")
		r.restart()
		r.airport.send(r.reaches(r.airport, sosURN, located(point)...).reply("404 Not Found", "x"))
		r.north.expect("INVITE")
		r.sleep(2 * time.Second)
		r.fallback.send(r.fallback.expect("INVITE").reply("200 OK", "psap", psapContact))
		r.wantPassedOver("[{sip:airport@127.0.0.33 refused 404} {sip:gone@nowhere.test unresolved} {sip:north@127.0.0.31 silent}]")
		r.wantMetric(1, "pcscf_psap_defaults_total", "passed_over")
		r.wantMetric(1, "pcscf_psap_choices_total", "default")
		r.wantMetric(0, "pcscf_psap_choices_total", "area")
	})
}

func TestPSAPThatStopsAnsweringOPTIONSIsTriedLast(t *testing.T) {
	t.Parallel()
	playRegion(t, func(r *region) {
		r.north.change(func() { r.north.deaf = true })
		r.restart()
		r.sleep(10 * time.Second)
		r.wantMetric(1, "pcscf_psap_up", "airport")
		r.airport.change(func() { r.airport.deaf = true })
		r.sleep(15 * time.Second)
		r.wantMetric(0, "pcscf_psap_up", "airport")
		r.completes(r.north, sosURN, located(point)...) // it has never answered them, and is none the worse
		r.wantPassedOver("[{sip:airport@127.0.0.33 down}]")
		r.airport.change(func() { r.airport.deaf = false })
		r.sleep(6 * time.Second)
		r.completes(r.airport, sosURN, located(point)...)
	}, "PSAP_PROBE_INTERVAL=5s")
}

func TestLRFsKeyReachesThePSAPAndItHearsOfTheEnd(t *testing.T) {
	t.Parallel()
	playRegion(t, func(r *region) {
		lrf := r.core("127.0.0.36:5060")
		asked := r.reaches(lrf, sosURN, inTAC7)
		lrf.send(asked.reply("300 Multiple Choices", "x",
			"Contact: <sip:a@127.0.0.33?P-Asserted-Identity=tel:%2B447700900199&Geolocation=%3Chttps://lrf.test/1%3E&Route=%3Csip:evil.test%3E&Call-Info=x%0D%0AVia:%20y>"))
		lrf.expect("ACK")
		invite := r.airport.expect("INVITE").want(message.Geolocation, "<https://lrf.test/1>").lacks("evil.test", "Via: y").
			want(message.PAssertedIdentity, strings.Replace(aliceIDs, "900001", "900199", 1))
		r.airport.send(invite.reply("200 OK", "psap", "Contact: <sip:psap@127.0.0.33>"))
		phone, psap := r.caller.callerEnd(r.caller.expect("200")), r.airport.calleeEnd(invite, "psap")

		event := "Event: dialog;call-id=\"" + asked.CallID + "\""
		stranger := r.core("127.0.0.37:5060")
		stranger.send(stranger.request("SUBSCRIBE", "sip:127.0.0.1:5062", event))
		stranger.expect("403")
		lrf.send(lrf.request("SUBSCRIBE", "sip:127.0.0.1:5062", event))
		lrf.expect("200")
		lrf.send(lrf.expect("NOTIFY").has("<state>confirmed</state>", "active;expires=").reply("200 OK", ""))
		phone.exchange(psap, "BYE")
		lrf.send(lrf.expect("NOTIFY").has("<state>terminated</state>", "terminated;reason=noresource").reply("200 OK", ""))
	}, "PSAP_LRF=sip:127.0.0.36")
}

func TestEmergencyCallFromTheCore(t *testing.T) {
	t.Parallel()
	playRegion(t, func(r *region) {
		b := r.addHost()
		r.locate()
		r.caller = r.core("127.0.0.2:5080") // another P-CSCF
		c := r.completes(r.airport, "tel:112", "P-Asserted-Identity: <tel:+447700900077>", inTAC7+";network-provided")
		c.invite.has("INVITE urn:service:sos SIP").want(message.PAssertedIdentity, "<tel:+447700900077>")
		b.wantLocation(c.invite.reference(), `id="network-cell"`, "48.4 16.4")
		r.wantSessions(0)

		c.moveTo(b)
		c.phone.exchange(c.psap, "UPDATE", located(point)...)
		r.sleep(time.Second)
		b.wantLocation(c.invite.reference(), `id="phone"`, "48.5 16.5")
		c.psap.exchange(c.phone, "BYE")
		r.sleep(time.Second)
		if record := r.calls("")[0]; record.Path != "core" || record.MSISDN.Value != "447700900077" || record.Ended.IsZero() {
			t.Errorf("the record is %+v", record)
		}

		stranger := r.core("127.0.0.37:5060")
		stranger.send(stranger.request("INVITE", sosURN))
		stranger.expect("403")
	}, withRedis)
}

func TestDialogFromTheCoreFollowsItsRouteAtAnyNode(t *testing.T) {
	t.Parallel()
	playRegion(t, func(r *region) {
		b, desk := r.addHostAt("127.0.0.9"), r.core("127.0.0.38:5060")
		r.locate()
		r.caller = r.core("127.0.0.2:5080")
		invite := r.reaches(r.airport, sosURN, inTAC7+", 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=001010007;network-provided")
		r.airport.send(invite.reply("200 OK", "psap", "Contact: <sip:desk@127.0.0.38>")) // it does not stay in the dialog
		c := established{phone: r.caller.callerEnd(r.caller.expect("200")), psap: desk.calleeEnd(invite, "psap")}
		c.moveTo(b)
		c.phone.exchange(c.psap, "UPDATE")

		desk.send(strings.Replace(c.psap.request("INFO"), "127.0.0.2:5080", "127.0.0.31:5060", 1))
		r.caller.expect("INFO")
		r.north.expectNothing()
	}, withRedis)
}

func TestPSAPHangsUpThroughAnotherAddressOfAName(t *testing.T) {
	t.Parallel()
	for _, records := range [][]string{{"edge.test. A 127.0.0.3"}, {"edge.test. A 127.0.0.2", "edge.test. A 127.0.0.3"}} {
		for _, icmp := range []bool{true, false} {
			playRegion(t, func(r *region) {
				r.locate()
				r.caller = r.core("127.0.0.2:5080")
				c := r.completes(r.airport, sosURN, inTAC7+";network-provided", "Record-Route: <sip:edge.test:5080;lr>")
				survivor := r.core("127.0.0.3:5080")
				r.dns.Set(records...)
				r.caller.change(func() { r.icmp = icmp })
				r.caller.leave()
				r.airport.send(c.psap.request("BYE"))
				for survivor.idle() && r.airport.idle() {
					r.sleep(50 * time.Millisecond)
				}
				survivor.send(survivor.expect("BYE").reply("200 OK", ""))
				r.airport.expect("200")
			}, "CORE_TRUSTED=127.0.0.0/24")
		}
	}
}

func TestTransferOfACallFromTheCoreIsForThatCallerAlone(t *testing.T) {
	t.Parallel()
	playRegion(t, func(r *region) {
		b := r.addHost()
		r.caller = r.core("127.0.0.2:5080")
		const own = "P-Asserted-Identity: <tel:+447700900077>"
		const phone = "Contact: <sip:one@127.0.0.2:5080>"
		c := r.completes(r.north, sosURN, inTAC7, own, phone)
		c.moveTo(b)
		c.psap.exchange(c.phone, "REFER", "Refer-To: <sip:112@127.0.0.32;method=INVITE>")
		c.psap.exchange(c.phone, "REFER", "Refer-To: <tel:+44-1632-960000>")
		c.psap.exchange(c.phone, "REFER", "Refer-To: <sip:fire@127.0.0.33>")
		r.caller.through(r.a)
		r.north.through(r.a)
		r.completes(r.north, "sip:112@127.0.0.32", inTAC7, "P-Asserted-Identity: <sip:bob@home.test>, <tel:+447700900078>", phone)
		r.completes(r.south, "sip:112@127.0.0.32", inTAC7, "P-Asserted-Identity: <sip:sosabc@pcscf.test>", phone)
		r.completes(r.south, "sip:112@127.0.0.32", inTAC7, own, "Contact: <sip:anew@192.0.2.7>").invite.has("INVITE sip:112@127.0.0.32 SIP")
		r.completes(r.airport, "sip:fire@127.0.0.33", own)
		r.completes(r.north, "urn:emergency:service:responder.fire", inTAC7)
		r.completes(r.gateway, "tel:+441632960000", inTAC7)
	}, withRedis, "CORE_TRUSTED=127.0.0.2,127.0.0.31")
}

func TestPSAPIsNotBlamedForItsNeighbourOnOneHost(t *testing.T) {
	t.Parallel()
	playRegion(t, func(r *region) {
		r.write("psaps.csv", cellRows+"001-01,9,,,sip:ailing@127.0.0.31\n")
		r.restart()
		r.sleep(10 * time.Second)
		r.north.change(func() { r.north.probeStatus = "503 Unavailable" })
		r.sleep(20 * time.Second)
		r.completes(r.north, sosURN, inTAC7)
	}, "PSAP_PROBE_INTERVAL=5s")
}
