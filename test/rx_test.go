//go:build peers

package test

import (
	"fmt"
	"net/http"
	"net/url"
	"testing"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

func (s *site) tellPCRF(path, address string) {
	s.t.Helper()
	s.check(must(http.PostForm("http://"+rig.Local(s.control)+path, url.Values{"address": {address}})).Body.Close())
}

func TestEachKindOfRxMessage(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.startCapture()
	s.startRedis()
	s.startPCRF("--location", "8900f11000000700f1101234567890")
	s.listen("ecscf", "127.0.0.1", s.ecscf)
	s.startProxy("RX_LOCATION_WAIT=2s", "RX_WATCHDOG=1s", "RX_RESERVATION_PRIORITY=9")
	s.awaitPeers()
	s.startSIPp("call", alice, rig.Port(), "-m", "1", "-d", "600000", rig.Local(s.access))
	s.until("a bearer", func() bool { return pcrfStats(s.control).Bearers == 1 })
	s.tellPCRF("/lose-bearer", alice)
	s.until("the loss", func() bool { return s.metric("pcscf_rx_bearer_faults_total", "lost") == 1 })
	s.until("a watchdog exchange", func() bool { return len(s.decoded(answer(280), "frame.number")) > 0 })
	s.tellPCRF("/release", alice)
	s.wantSessions(0)

	pcrf := fmt.Sprintf("pcrf-%d.lab.test", s.rx)
	s.wantDecoded("diameter.AF-Requested-Data", "diameter.Specific-Action diameter.Required-Access-Info diameter.Feature-List diameter.Reservation-Priority",
		"2,4,9,12|0|51|9", "2,4,9||51|") // the second asks whether the phone is still attached
	s.wantDecoded("diameter.Media-Component-Description",
		"diameter.Destination-Host diameter.Rx-Request-Type diameter.Service-URN diameter.Reservation-Priority diameter.Media-Component-Number diameter.Media-Type "+
			"diameter.Flow-Status diameter.Max-Requested-Bandwidth-UL diameter.Max-Requested-Bandwidth-DL diameter.Flow-Number diameter.Flow-Usage diameter.Flow-Description",
		pcrf+"|1|736f73|9|1|0|2|41000|41000|1,2|1|"+
			"permit out 17 from 127.0.0.1 to 127.0.0.11 40000,permit in 17 from 127.0.0.11 to 127.0.0.1 42000,"+
			"permit out 17 from 127.0.0.1 to 127.0.0.11 40001,permit in 17 from 127.0.0.11 to 127.0.0.1 42001")
	// An answer that shares its segment with some other request would pass for a request too.
	fromPCRF, toPCRF := fmt.Sprint(" and tcp.srcport == ", s.rx), fmt.Sprint(" and tcp.dstport == ", s.rx)
	s.wantDecoded(request(258)+fromPCRF, "diameter.Specific-Action gtpv2.5gs_tai_tac gtpv2.ncgi_nrci", "12|0x000007|0x0000000123456789", "2||")
	s.wantDecoded(fmt.Sprint(`sip.Method == "INVITE" and udp.dstport == `, s.ecscf), "sip.P-Access-Network-Info",
		"3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100010019B01,3GPP-NR;utran-cell-id-3gpp=00101000007123456789;network-provided")
	s.wantDecoded(request(274)+fromPCRF, "diameter.Abort-Cause", "0")
	s.wantDecoded(request(280)+toPCRF, "diameter.Origin-Host diameter.applicationId", "pcscf.lab.test|0")
	s.wantDecoded(request(257)+" and diameter.Origin-State-Id == 0", "diameter.Product-Name", "pcscf")
	// Messages can share a segment, so these are judged field by field.
	s.wantDecoded("diameter.Result-Code ~= 2001 or diameter.Experimental-Result or diameter.flags.error == 1", "frame.number")
	for _, command := range []int{257, 258, 265, 274, 275} {
		if len(s.decoded(answer(command)+" and diameter.answer_to", "frame.number")) == 0 {
			t.Errorf("tshark matches no answer to command %d", command)
		}
	}
	s.wantDecoded(`sip.Method == "BYE"`, "frame.number")
}

func TestAgainstAPCRFLikeOpen5GS(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.startCapture()
	s.startRedis()
	s.startPCRF("--open5gs")
	ecscf := s.listen("ecscf", "127.0.0.1", s.ecscf)
	s.startProxy()
	s.awaitPeers()
	s.phone("register-forbidden", alice, "-s", aliceIMSI)
	for i, phone := range []string{alice, "::1"} {
		port := s.phone("call", phone)
		s.callBack(ecscf.temporary(i), phone, port)
	}
	s.wantSessions(0)
	if stats := pcrfStats(s.control); stats.Bearers != 4 {
		t.Errorf("the PCRF has %+v", stats)
	}
}
