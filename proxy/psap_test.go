package proxy

import (
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/sip/message"
)

const (
	inTAC7   = "P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100070000101"
	cellRows = "plmn,tac,cell,service,psap\n001-01,7,,,sip:north@127.0.0.31\n001-01,8,,,sip:south@127.0.0.32\n001-01,7,,sos.marine,tel:+447700900999\n"
	areas    = `{"type":"FeatureCollection","features":[{"type":"Feature","properties":{"psap":"sip:airport@127.0.0.33"},
		"geometry":{"type":"Polygon","coordinates":[[[16,48],[17,48],[17,49],[16,49],[16,48]]]}}]}`
	point = `<presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:gp="urn:ietf:params:xml:ns:pidf:geopriv10" xmlns:gml="http://www.opengis.net/gml"><tuple id="1"><status>
		<gp:geopriv><gp:location-info><gml:Point srsName="urn:ogc:def:crs:EPSG::4326"><gml:pos>48.5 16.5</gml:pos></gml:Point></gp:location-info></gp:geopriv></status></tuple></presence>`
)

func located(pidf string, fields ...string) []string {
	return append(fields, inTAC7, "Geolocation: <cid:loc@x>", "Geolocation-Routing: yes", "Content-Type: multipart/mixed;boundary=b",
		"\n--b\r\nContent-Type: application/sdp\r\n\r\n"+phoneSDP("")[1:]+"\r\n--b\r\nContent-Type: application/pidf+xml\r\nContent-ID: <loc@x>\r\n\r\n"+pidf+"\r\n--b--\r\n")
}

// region is a world whose node chooses the PSAP.
type region struct {
	*world
	caller, north, south, airport, fallback, gateway *party
}

func playRegion(t *testing.T, test func(r *region), settings ...string) {
	t.Helper()
	play(t, func(w *world) {
		r := &region{w, w.phone(aliceAt), w.core("127.0.0.31:5060"), w.core("127.0.0.32:5060"), w.core("127.0.0.33:5060"), w.core("127.0.0.34:5060"), w.core("127.0.0.35:5060")}
		w.write("psaps.csv", cellRows)
		w.write("areas.geojson", areas)
		w.reconfigure("home:", "psap: {default: sip:psap@127.0.0.34, cells: psaps.csv, areas: areas.geojson, gateway: sip:127.0.0.35}\nhome:", "  ecscf: sip:127.0.0.2:5070\n", "")
		for _, s := range settings {
			w.environ = append(w.environ, "PCSCF_"+s)
		}
		w.restart()
		test(r)
	})
}

func (r *region) reaches(psap *party, uri string, fields ...string) received {
	r.t.Helper()
	r.caller.drain()
	r.caller.send(r.caller.request("INVITE", uri, fields...))
	r.caller.expect("100")
	r.sleep(20 * time.Millisecond)
	return psap.expect("INVITE")
}

func (r *region) completes(psap *party, uri string, fields ...string) established {
	r.t.Helper()
	r.ecscf = psap
	invite := r.reaches(psap, uri, fields...)
	psap.send(invite.reply("200 OK", "psap", "Contact: <sip:psap@"+psap.addr.String()+">", "P-Asserted-Identity: <sip:desk@psap.test>"))
	c := established{invite: invite, answer: r.caller.expect("200"), psap: psap.calleeEnd(invite, "psap")}
	c.phone = r.caller.callerEnd(c.answer)
	r.sleep(time.Second)
	return c
}

func (r *region) wantRouting(want string) {
	r.t.Helper()
	if calls := r.calls(""); !strings.Contains(calls[len(calls)-1].NextHop+" "+calls[len(calls)-1].Routing, want) {
		r.t.Errorf("the record lacks %q: %+v", want, calls[len(calls)-1])
	}
}

func TestChoiceOfPSAP(t *testing.T) {
	playRegion(t, func(r *region) {
		r.completes(r.fallback, sosURN).answer.want(message.PAssertedIdentity, "<tel:112>")
		c := r.completes(r.north, "tel:118", inTAC7)
		c.invite.has("INVITE urn:service:sos.fire", aliceIDs).want(message.Route, "<sip:north@127.0.0.31;lr>")
		c.answer.want(message.PAssertedIdentity, "<tel:118>")
		c.phone.exchange(c.psap, "BYE")
		r.wantRouting("sip:north@127.0.0.31 cell: psaps.csv line 2")
		r.completes(r.gateway, "urn:service:sos.marine", inTAC7).invite.has("INVITE tel:+447700900999").want(message.Route, "<sip:127.0.0.35;lr>")
		r.completes(r.airport, sosURN, located(point)...).invite.has(point)
		r.wantRouting("area: areas.geojson")
		r.completes(r.north, sosURN, located(`<!DOCTYPE x [<!ENTITY a "b">]>`+point)...)
		r.wantMetric(1, "pcscf_psap_location_faults_total", "unreadable_position")

		r.pcrf.Change(func(o *pcrf.Options) { o.Location = []byte("\x80\x00\xf1\x10\x00\x08") })
		r.completes(r.south, sosURN, inTAC7)
		r.write("psaps.csv", strings.ReplaceAll(cellRows, "south@127.0.0.32", "airport@127.0.0.33"))
		r.sleep(3 * time.Second)
		r.completes(r.airport, sosURN)
		r.write("psaps.csv", cellRows+"101,8,,,sip:x@127.0.0.1\n")
		r.sleep(3 * time.Second)
		r.wantMetric(0, "pcscf_config_valid")
		r.completes(r.airport, sosURN)
	}, "EMERGENCY_NUMBERS={911: sos, 112: sos, 118: sos.fire}", "RX_LOCATION_WAIT=1ms")
}

func TestNextPSAPIsTriedEndingWithTheDefault(t *testing.T) {
	playRegion(t, func(r *region) {
		r.airport.send(r.reaches(r.airport, sosURN, located(point)...).reply("503 Unavailable", "x"))
		r.north.expect("INVITE")
		r.fallback.expectNothing()
		r.sleep(2 * time.Second)
		r.fallback.send(r.fallback.expect("INVITE").reply("200 OK", "psap", psapContact))
		r.caller.expect("200")
		r.wantRouting("sip:psap@127.0.0.34 default")
		r.airport.drain()
		r.reaches(r.airport, sosURN, located(point)...)
		r.sleep(8 * time.Second)
		r.caller.expect("380")
	})
}

func TestPSAPsAreTheLastResortAfterECSCFs(t *testing.T) {
	playRegion(t, func(r *region) {
		r.completes(r.ecscf, sosURN, inTAC7).answer.has("desk@psap.test")
		r.wantMetric(0, "pcscf_psap_choices_total")
		r.ecscf.send(r.reaches(r.ecscf, sosURN, inTAC7).reply("503 Unavailable", "x"))
		r.north.send(r.north.expect("INVITE").reply("486 Busy", "x"))
	}, "CORE_ECSCF=sip:127.0.0.2:5070")
	playRegion(t, func(r *region) {
		r.reaches(r.ecscf, sosURN, located(point)...)
		r.sleep(4 * time.Second)
		r.airport.expect("INVITE")
		r.sleep(2 * time.Second) // there is time for only one more
		r.fallback.expect("INVITE")
	}, "CORE_ECSCF=sip:127.0.0.2:5070,sip:127.0.0.41,sip:127.0.0.42,sip:127.0.0.43,sip:127.0.0.44")
}

func TestLRF(t *testing.T) {
	playRegion(t, func(r *region) {
		lrf := r.core("127.0.0.36:5060")
		r.dns.set("south.test", "127.0.0.32")
		lrf.send(r.reaches(lrf, sosURN, inTAC7).has(aliceIDs).reply("300 Multiple Choices", "x", "Contact: <sip:a@127.0.0.33>;q=0.5, <http://x>, <sip:b@south.test?Subject=x>"))
		lrf.expect("ACK")
		r.south.send(r.south.expect("INVITE").want(message.Route, "<sip:b@south.test;lr>").reply("480 Unavailable", "x"))
		r.airport.send(r.airport.expect("INVITE").reply("200 OK", "psap", psapContact))
		r.wantRouting("sip:a@127.0.0.33 lrf")

		lrf.send(r.reaches(lrf, sosURN, inTAC7).reply("100 Trying", ""))
		r.north.expectNothing()
		r.sleep(500 * time.Millisecond)
		r.north.send(r.north.expect("INVITE").reply("200 OK", "psap", psapContact))
		lrf.expect("CANCEL")

		lrf.send(r.reaches(lrf, sosURN).reply("404 Not Found", "x"))
		r.fallback.expect("INVITE")
		r.wantMetric(2, "pcscf_psap_location_faults_total", "no_external_answer")
	}, "PSAP_LRF=sip:127.0.0.36")
}

func TestNonDialableNumber(t *testing.T) {
	for setting, want := range map[string]bool{"PSAP_NON_DIALABLE_NUMBER=true": true, "PSAP_NON_DIALABLE_NUMBER=false": false} {
		playRegion(t, func(r *region) {
			r.completes(r.fallback, sosURN).invite.lacks("tel:911")
			r.attach("127.0.0.11", identity.Subscriber{IMEI: "35209900176148"})
			if invite := r.completes(r.fallback, sosURN).invite; strings.Contains(invite.text, "@pcscf.test>, <tel:9110176148;") != want {
				t.Errorf("with %s the PSAP gets\n%s", setting, invite.text)
			}
		}, setting)
	}
}

func TestPrivacyTowardsThePSAP(t *testing.T) {
	playRegion(t, func(r *region) {
		r.completes(r.airport, sosURN, located(point, "Privacy: id")...).invite.has(aliceIDs, point)
	})
	playRegion(t, func(r *region) {
		r.completes(r.airport, sosURN, located(point)...).invite.has(aliceIDs, point)
		secrets := []string{string(alice.IMSI), string(alice.MSISDN), "imei", "utran-cell", "Geolocation", "48.5"}
		c := r.completes(r.airport, sosURN, located(point, "Privacy: id", "From: <tel:+447700900001>;tag=1",
			strings.Replace(instance(r.caller, "", alice.IMEI), "sip:", "sip:"+string(alice.IMSI)+"@", 1))...)
		c.invite.lacks(secrets...).has("m=audio").want(message.ContentType, "application/sdp")
		r.wantRouting("airport")
		r.restart()
		update, _ := c.phone.exchange(c.psap, "UPDATE", located(point)...)
		update.lacks(secrets...)
		r.airport.send(c.psap.request("INFO"))
		r.caller.send(r.caller.expect("INFO").reply("200 OK", "", inTAC7))
		r.airport.expect("200").lacks(secrets...)
	}, "PSAP_HONOUR_PRIVACY=true")
}

func TestDefaultPSAPAlwaysGetsItsTurn(t *testing.T) {
	playRegion(t, func(r *region) { // after long ringing, and then silence
		invite := r.reaches(r.airport, sosURN, located(point)...)
		r.airport.send(invite.reply("180 Ringing", "a"))
		r.sleep(20 * time.Second)
		r.airport.send(invite.reply("480 Unavailable", "a"))
		r.sleep(2 * time.Second)
		r.fallback.expect("INVITE")
	})
	playRegion(t, func(r *region) { // after a late refusal has used up the time
		r.reaches(r.ecscf, sosURN, located(point)...)
		r.sleep(5500 * time.Millisecond)
		r.airport.send(r.airport.expect("INVITE").reply("503 Unavailable", "a"))
		r.sleep(2 * time.Second)
		r.fallback.expect("INVITE")
	}, twoECSCFs)
	for status, passedOn := range map[string]bool{"404 Not Found": true, "403 Forbidden": true, "486 Busy Here": false} {
		playRegion(t, func(r *region) {
			if r.north.send(r.reaches(r.north, sosURN, inTAC7).reply(status, "n")); len(r.fallback.drain()) > 0 != passedOn {
				t.Errorf("after %s the caller gets %v", status, r.caller.drain())
			}
		})
	}
}
