//go:build peers

package test

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

func TestRegistrationCallAndCallback(t *testing.T) {
	t.Parallel()
	s := fullSite(t)
	ecscf := s.listen("ecscf", "127.0.0.1", s.ecscf)
	port := s.phone("register-and-call", alice, "-s", aliceIMSI)
	ecscf.wantLine(0, "INVITE "+aliceIDs)
	s.wantSessions(1)
	s.check(s.proxy.Stop())
	s.wantSessions(0)

	s.wantDecoded(request(257), "diameter.Origin-Host diameter.Origin-Realm diameter.Host-IP-Address.IPv4 diameter.Auth-Application-Id diameter.Supported-Vendor-Id",
		"pcscf.lab.test|lab.test|127.0.0.1|16777236,16777236|10415,13019")
	s.wantDecoded(request(265)+" and diameter.AF-Requested-Data and not diameter.cmd.code == 275",
		"diameter.applicationId diameter.flags.proxyable diameter.Framed-IP-Address.IPv4 diameter.Service-URN diameter.AF-Requested-Data diameter.Destination-Realm",
		"16777236|1|127.0.0.11|736f73|1|lab.test")
	s.wantDecoded(answer(265)+" and diameter.Subscription-Id", "e164.msisdn e212.imsi diameter.User-Equipment-Info-Value",
		fmt.Sprintf("447700900001|%s|%x", aliceIMSI, "0010000000000101"))
	s.wantDecoded(request(275)+" and not diameter.cmd.code == 265", "diameter.Termination-Cause diameter.Destination-Host", fmt.Sprintf("1|pcrf-%d.lab.test", s.rx))
	s.wantDecoded(request(282), "diameter.Disconnect-Cause", "0")
	s.wantDecoded(`sip.CSeq.method == "REGISTER" and sip.Status-Code`, "sip.Status-Code sip.Unsupported sip.P-Associated-URI xml.cdata",
		"420|sec-agree||emergency,security agreement is not available to roamers,anonymous-emergencycall", "200||"+aliceIDs+"|")
	s.wantDecoded(fmt.Sprint(`sip.Method == "INVITE" and udp.dstport == `, s.ecscf), "sip.r-uri sip.P-Asserted-Identity sip.P-Preferred-Identity sip.Max-Forwards",
		"urn:service:sos|"+aliceIDs+"||69")

	// Only Redis can tell a new process where the caller is.
	s.startProxy()
	s.awaitPeers()
	s.callBack("tel:+447700900001", alice, port)
	s.wantSessions(1) // it watches the registration again
}

func TestTemporaryIdentityAndItsCallback(t *testing.T) {
	t.Parallel()
	s := fullSite(t)
	ecscf := s.listen("ecscf", "127.0.0.1", s.ecscf)
	s.phone("message", bob)
	port := s.phone("call-dialled", bob, "-s", "112")
	id := ecscf.temporary(1)
	if ecscf.temporary(0) != id {
		t.Error("the caller did not keep the identity")
	}
	s.callBack(id, bob, port)
	s.callBackRefused("403", id, "127.0.0.9")
	s.callBackRefused("404", "tel:+447700900009", "127.0.0.1")

	must(s.Write("subscribers.yaml", strings.Replace(subscribers, bobIMSI, "999700000000009", 1)))
	s.pcrf.Signal(syscall.SIGHUP)
	must(s.pcrf.Await("read again"))
	s.callBackRefused("480", id, "127.0.0.1")
	s.callBackRefused("404", id, "127.0.0.1")
	s.wantSessions(0)
}

func TestRefusals(t *testing.T) {
	t.Parallel()
	s := fullSite(t)
	s.phone("register-forbidden", alice, "-s", bobIMSI)
	s.check(s.proxy.Stop())

	s.startProxy("EMERGENCY_GIBA=false", "EMERGENCY_ANONYMOUS=false")
	s.phone("register-redirected", alice, "-s", aliceIMSI)
	s.phone("call-redirected", alice)
	s.wantSessions(0)
	path := fmt.Sprintf("<sip:127.0.0.1:%d;lr>", s.core)
	s.wantDecoded("sip.Status-Code == 380", "sip.CSeq.method sip.P-Asserted-Identity sip.contact.uri sip.Content-Type",
		"REGISTER|"+path+"||application/3gpp-ims+xml", "INVITE|"+path+"|urn:service:sos|application/3gpp-ims+xml")
}

func TestFailover(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	silent, busy := rig.Port(), rig.Port()
	s.startCapture()
	s.startRedis()
	s.startPCRF()
	refusing, ecscf := s.listen("ecscf-unavailable", "127.0.0.1", busy), s.listen("ecscf", "127.0.0.1", s.ecscf)
	s.startProxy(fmt.Sprintf("CORE_ECSCF=sip:127.0.0.1:%d,sip:127.0.0.1:%d,sip:127.0.0.1:%d", silent, busy, s.ecscf))
	s.phone("call", alice)
	refusing.wantLine(0, "503 acknowledged")
	ecscf.wantLine(0, "INVITE "+aliceIDs)

	ecscf.Kill()
	ringing := s.listen("ecscf-ringing", "127.0.0.1", s.ecscf)
	s.phone("call-cancelled", alice)
	ringing.wantLine(0, "487 acknowledged")

	ringing.Kill()
	s.phone("call-redirected", alice)
	s.wantSessions(0)
}

func TestFamiliesAndTransportsMix(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ name, phone, phoneTransport, ecscf, ecscfTransport, uri string }{
		{"IPv6 TCP to IPv4 UDP", "::1", "t1", "127.0.0.1", "u1", "sip:127.0.0.1:%d"},
		{"IPv4 UDP to IPv6 TCP", alice, "u1", "::1", "t1", "sip:[::1]:%d;transport=tcp"},
	} {
		t.Run(c.name, func(t *testing.T) {
			s := newSite(t)
			s.startCapture()
			s.startRedis()
			s.startPCRF("--tbcd")
			ecscf := s.listen("ecscf", c.ecscf, s.ecscf, "-t", c.ecscfTransport)
			s.startProxy("CORE_ECSCF=" + fmt.Sprintf(c.uri, s.ecscf))
			port := s.phone("call", c.phone, "-t", c.phoneTransport)
			number := strings.Trim(strings.Fields(ecscf.line(0))[1], "<>,")
			if c.phone == "::1" {
				s.wantDecoded("diameter.AF-Requested-Data", "diameter.framed_ipv6_prefix_length diameter.framed_ipv6_prefix_ipv6", "128|::1")
				s.wantDecoded("diameter.User-Equipment-Info", "diameter.user_equipment_info.imeisv", "0010000000000501")
			}
			s.callBack(number, c.phone, port, "-t", c.phoneTransport) // over TCP, on a new connection
			s.wantSessions(0)
		})
	}
}

func TestCallsCompleteWithoutPCRFAndRedis(t *testing.T) {
	t.Parallel()
	for _, trouble := range []string{"absent", "hung at start-up", "hung later", "killed later"} {
		t.Run(trouble, func(t *testing.T) {
			s := newSite(t)
			signal := func(when string, signal syscall.Signal) {
				if trouble == when {
					s.pcrf.Signal(signal)
					s.redis.Signal(signal)
				}
			}
			if trouble != "absent" {
				s.startRedis()
				s.startPCRF()
			}
			signal("hung at start-up", syscall.SIGSTOP)
			ecscf := s.listen("ecscf", "127.0.0.1", s.ecscf)
			s.startProxy("RX_TIMEOUT=500ms", "REDIS_TIMEOUT=100ms")
			signal("hung later", syscall.SIGSTOP)
			signal("killed later", syscall.SIGKILL)

			port := s.phone("call", alice)
			s.callBack(ecscf.temporary(0), alice, port)
			s.callBackRefused("503", "tel:+447700900009", "127.0.0.1")
			for _, route := range []string{"/healthz", "/readyz"} {
				if status, body := rig.Get("http://" + rig.Local(s.admin) + route); status != 200 {
					t.Errorf("%s gives %d %s", route, status, body)
				}
			}
		})
	}
}

func TestGeneratedSecretIsSharedThroughRedis(t *testing.T) {
	t.Parallel()
	s := fullSite(t)
	s.listen("ecscf", "127.0.0.1", s.ecscf)
	// The phone repeats its BYE until the new process, which must know the token's secret, takes it.
	phone := s.startSIPp("call", alice, rig.Port(), "-m", "1", "-d", "2000", rig.Local(s.access))
	s.until("the call is answered", func() bool { return s.metric("pcscf_emergency_requests_total", "answered") == 1 })
	s.proxy.Kill()
	s.startProxy()
	s.check(phone.Wait(rig.Patience))
}
