package proxy

import (
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/sip/message"
)

const (
	// The site of TAC 7 is in the airport's area, and that of TAC 8 is 100 km south of it.
	siteRows      = "plmn,tac,cell,lat,lon,radius\n001-01,7,0x101,48.4,16.4,20000\n001-01,8,0x202,47.5,16.5,900\n"
	inTAC8ByPCRF  = "\x82\x00\xf1\x10\x00\x08\x00\xf1\x10\x00\x00\x02\x02"
	onWiFi        = "P-Access-Network-Info: IEEE-802.11;i-wlan-node-id=020000000001"
	lastCellInTAC = "Cellular-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100070000101;cell-info-age=60"
)

// locate makes every node of a world a location function.
func (w *world) locate() {
	w.write("sites.csv", siteRows)
	w.environ = append(w.environ, "PCSCF_LOCATION_CELLS=sites.csv", "PCSCF_LOCATION_LISTEN=127.0.0.1:8443", "PCSCF_LOCATION_URL=http://lis.test/here")
	for _, h := range w.hosts {
		h.stop()
		h.start()
	}
}

func (r received) reference() string {
	values := slices.Collect(r.Values(message.Geolocation))
	if len(values) == 0 {
		r.t.Fatalf("there is no Geolocation in\n%s", r.text)
	}
	return message.ParseAddress(values[len(values)-1]).URI
}

// wantLocation fetches a reference from this node. The parts must come in their order; without any, the answer must be a bare 404.
func (h *host) wantLocation(reference string, parts ...string) string {
	w := h.w
	w.t.Helper()
	req, _ := http.NewRequestWithContext(w.t.Context(), http.MethodGet, strings.Replace(reference, "lis.test", h.locationServer(), 1), nil)
	res, err := (&http.Transport{DialContext: w.streams.Dial, DisableKeepAlives: true}).RoundTrip(req)
	if err != nil {
		w.t.Fatal(err)
	}
	defer res.Body.Close()
	body, _ := io.ReadAll(res.Body)
	if gone := res.StatusCode == http.StatusNotFound && len(body) == 0; gone != (parts == nil) {
		w.t.Fatalf("it answers %d %s", res.StatusCode, body)
	}
	rest, found := string(body), false
	for _, part := range parts {
		_, rest, found = strings.Cut(rest, part)
		if !found {
			w.t.Fatalf("%q is missing or misplaced in %s", part, body)
		}
	}
	return string(body)
}

func TestReferenceFollowsTheCallerAtEveryReplica(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		w.locate()
		c := w.call(w.phone(aliceAt), located(point)...)
		reference := c.invite.has("Geolocation: <cid:loc@x>, <http://lis.test/here/", ";loc-src=pcscf.test", point).reference()
		c.answer.lacks("lis.test")
		b.wantLocation(reference, `id="phone"`, "48.5 16.5", `id="phone-cell"`, "48.4 16.4", "20000")

		c.moveTo(b)
		for method, position := range map[string]string{"UPDATE": "48.51 16.51", "PUBLISH": "48.52 16.52"} {
			w.sleep(time.Second)
			c.phone.exchange(c.psap, method, located(strings.Replace(point, "48.5 16.5", position, 1))...)
			w.sleep(time.Second)
			w.a.wantLocation(reference, position)
			b.wantLocation(reference, position)
		}
		w.sleep(5 * time.Minute)
		w.a.kill()
		w.sleep(5 * time.Minute)
		b.wantLocation(reference, `id="phone"`, "48.5")
		c.phone.exchange(c.psap, "BYE")
		w.sleep(110 * time.Second)
		b.wantLocation(reference, `id="phone"`)
		b.wantLocation(reference[:len(reference)-1] + "1")
		w.sleep(90 * time.Second)
		b.wantLocation(reference)
		if key := reference[len(reference)-26:]; strings.Contains(w.log()+strings.Join(w.redis.Keys(""), ""), key) {
			t.Error("the log or Redis has the reference")
		}
		w.a.start()
	}, "CALLBACK_TTL=2m")
}

func TestNetworksCellIsToldApartEvenIfItComesLate(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		w.locate()
		w.pcrf.Change(func(o *pcrf.Options) { o.Location = []byte(inTAC8ByPCRF) })
		w.misbehave(&pcrf.Fault{Delay: time.Second})
		phone := w.phone(aliceAt)
		phone.send(phone.request("INVITE", sosURN, located(point)...))
		phone.expect("100")
		w.sleep(600 * time.Millisecond)
		invite := w.ecscf.expect("INVITE")
		if early := w.a.wantLocation(invite.reference(), `id="phone"`); strings.Contains(early, "network-cell") {
			t.Errorf("before the PCRF's answer it gives %s", early)
		}
		w.misbehave(nil)
		w.answer(phone, invite)
		w.sleep(2 * time.Second)
		w.a.wantLocation(invite.reference(), `id="phone"`, "48.5 16.5", `id="network-cell"`, "47.5 16.5", "<gp:method>Cell")
		if doubt := w.calls("")[0].PositionDoubt; !strings.Contains(doubt, "111.") {
			t.Errorf("the record says %q", doubt)
		}
	})
}

func TestPhoneCannotPassItsCellOffAsTheNetworks(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		w.locate()
		c := w.call(w.phone(aliceAt), inTAC7+";network-provided", "Geolocation: <http://phone.test/x>;loc-src=pcscf.test")
		c.invite.has("Geolocation: <http://phone.test/x>, <http://lis.test/").lacks("Geolocation-Routing")
		if body := w.a.wantLocation(c.invite.reference(), "xml"); strings.Contains(body, "network-cell") {
			t.Errorf("it gives %s", body)
		}
	})
}

func TestHopThatRefusesTheReferenceGetsTheCallWithout(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		w.locate()
		phone := w.phone(aliceAt)
		phone.send(phone.request("INVITE", sosURN))
		phone.expect("100")
		w.sleep(20 * time.Millisecond)
		first := w.ecscf.expect("INVITE").has("Geolocation-Routing: yes")
		w.a.wantLocation(first.reference(), "locationUnknown")
		w.ecscf.send(first.reply("424 Bad Location Information", "x"))
		w.ecscf.expect("ACK")
		w.answer(phone, w.ecscf.expect("INVITE").lacks("Geolocation"))
	})
}

func TestSiteRoutesACallThatHasOnlyACell(t *testing.T) {
	t.Parallel()
	playRegion(t, func(r *region) {
		r.locate()
		r.completes(r.airport, sosURN, inTAC7)
		r.wantRouting("sites.csv line 2")
		r.completes(r.airport, sosURN, onWiFi, lastCellInTAC).invite.has(lastCellInTAC)
		r.completes(r.fallback, sosURN, onWiFi)
		r.wantMetric(1, "pcscf_psap_defaults_total", "no_match")
	})
}

func TestPrivacyWithholdsEveryCarrierOfLocation(t *testing.T) {
	t.Parallel()
	playRegion(t, func(r *region) {
		r.locate()
		r.completes(r.airport, sosURN, onWiFi, lastCellInTAC, "Privacy: id").invite.lacks("utran-cell", "i-wlan", "Geolocation", "lis.test")
		r.completes(r.airport, "urn:service:sos.ecall.manual", eCall("Privacy: id")...).invite.lacks(crashData, "cid:msd").has("m=audio")
	}, "PSAP_HONOUR_PRIVACY=true")
}

const crashData = "\x02\x24\x00\xff\r\n-\x80MSD"

func eCall(fields ...string) []string {
	return append(fields, inTAC7, "Call-Info: <cid:msd@car>;purpose=EmergencyCallData.eCall.MSD", "Recv-Info: EmergencyCallData.eCall.MSD",
		"Accept: application/sdp, application/EmergencyCallData.Control+xml", "Content-Type: multipart/mixed;boundary=b",
		"\n--b\r\nContent-Type: application/sdp\r\n\r\n"+phoneSDP("")[1:]+"\r\n--b\r\nContent-Type: application/EmergencyCallData.eCall.MSD\r\nContent-ID: <msd@car>\r\n\r\n"+crashData+"\r\n--b--\r\n")
}

func TestECallsDataAndAcknowledgementPassUnchanged(t *testing.T) {
	t.Parallel()
	const ack = `<EmergencyCallData.Control xmlns="urn:ietf:params:xml:ns:EmergencyCallData:control"><ack received="true" ref="msd@car"/></EmergencyCallData.Control>`
	acknowledgement := []string{"Call-Info: <cid:ack@psap>;purpose=EmergencyCallData.Control", "Content-Type: application/EmergencyCallData.Control+xml", "\n" + ack}
	playRegion(t, func(r *region) {
		sent := eCall()
		invite := r.reaches(r.north, "urn:service:sos.ecall.automatic", sent...).has(sent[:len(sent)-1]...).has(sent[len(sent)-1][1:])
		r.north.send(invite.reply("486 Busy Here", "n", acknowledgement...))
		r.caller.expect("486").has(ack, acknowledgement[0])
		r.sleep(time.Minute)
		r.fallback.expectNothing()
		r.north.drain()

		c := r.completes(r.north, "urn:service:sos.ecall.manual", eCall()...)
		request, _ := c.psap.exchange(c.phone, "INFO", append([]string{"Info-Package: EmergencyCallData.eCall.MSD"}, acknowledgement...)...)
		request.has("Info-Package: EmergencyCallData.eCall.MSD", ack)
		update, _ := c.phone.exchange(c.psap, "INFO", eCall()...)
		update.has(crashData)
	})
}

func TestEachFixKeepsItsOwnTime(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		w.locate()
		stamp := func(age time.Duration) string { return time.Now().UTC().Add(-age).Format(time.RFC3339) }
		fix := func(position string, age time.Duration) []string {
			return located(strings.NewReplacer("48.5 16.5", position, "</status>", "</status><timestamp>"+stamp(age)+"</timestamp>").Replace(point))
		}
		seen := stamp(time.Minute)
		w.a.wantLocation(w.call(w.phone(bobAt), onWiFi, lastCellInTAC).invite.reference(), "phone-cell", seen)

		c := w.call(w.phone(aliceAt), located(point)...)
		c.phone.exchange(c.psap, "UPDATE", fix("48.1 16.1", 5*time.Second)...)
		c.phone.exchange(c.psap, "UPDATE", fix("48.2 16.2", 72*time.Hour)...)
		w.a.wantLocation(c.invite.reference(), "48.1 16.1")
	})
}
