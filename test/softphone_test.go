//go:build peers

package test

import (
	"crypto/tls"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

const registrarConfiguration = `#!KAMAILIO
debug=1
children=1
tcp_children=1
log_stderror=yes
enable_tls=yes
auto_aliases=no
alias=home.test
listen=udp:127.0.0.1:5080
listen=tcp:127.0.0.1:5080
listen=tls:127.0.0.1:5081
loadmodule "tls.so"
modparam("tls", "tls_method", "TLSv1.2+")
modparam("tls", "certificate", "%s")
modparam("tls", "private_key", "%s")
modparam("tls", "ca_list", "%s")
modparam("tls", "verify_certificate", 1)
modparam("tls", "require_certificate", 1)
loadmodule "tm.so"
loadmodule "sl.so"
loadmodule "rr.so"
loadmodule "pv.so"
loadmodule "xlog.so"
loadmodule "textops.so"
loadmodule "siputils.so"
loadmodule "usrloc.so"
loadmodule "auth.so"
loadmodule "registrar.so"
modparam("registrar", "use_path", 1)
modparam("registrar", "path_mode", 1)
request_route {
  if (has_totag()) { loose_route(); t_relay(); exit; }
  if (is_method("OPTIONS|SUBSCRIBE")) { sl_send_reply("200", "OK"); exit; }
  remove_hf("Route");
  if (is_method("REGISTER")) {
    if (!pv_auth_check("home.test", "secret", "0", "1")) { auth_challenge("home.test", "1"); exit; }
    append_to_reply("P-Associated-URI: <sip:$tU@home.test>, <tel:+447700900$tU>\r\n");
    save("location");
    xlog("L_NOTICE", "registered $tU over $pr\n");
    exit;
  }
  xlog("L_NOTICE", "$rm from $hdr(P-Asserted-Identity)\n");
  record_route();
  if (!lookup("location")) { sl_send_reply("404", "Not Found"); exit; }
  t_relay();
}
`

const softphoneConfiguration = `sip_listen %[1]s:5090
net_interface %[1]s
sip_certificate %[2]s
audio_source ausine,440
ausrc_srate 48000
ausrc_channels 2
audio_player aubridge,out
audio_alert aubridge,alert
module_path /usr/lib/baresip/modules
module g711.so
module ausine.so
module aubridge.so
module_app account.so
module_app menu.so
`

// softphone runs baresip, and returns once it has registered.
func (s *site) softphone(user, address, outbound, certificate string) *rig.Process {
	dir := filepath.Join(s.Dir, fmt.Sprint(user, "-", rig.Port()))
	s.check(os.Mkdir(dir, 0o700))
	s.check(os.WriteFile(dir+"/config", fmt.Appendf(nil, softphoneConfiguration+"module_app cons.so\ncons_listen %[1]s:5555\n", address, certificate), 0o600))
	_, transport, _ := strings.Cut(outbound, ";")
	s.check(os.WriteFile(dir+"/accounts", fmt.Appendf(nil, `<sip:%s@home.test;%s>;auth_pass=secret;outbound="sip:%s";answermode=auto;regint=600`+"\n", user, transport, outbound), 0o600))
	return s.serve("baresip", `200 OK .*1 binding`, "stdbuf", "-oL", "baresip", "-4", "-f", dir)
}

func (s *site) press(address, command string) {
	s.shell(fmt.Sprintf(`bash -c "echo '%s' >/dev/udp/%s/5555"`, command, address))
}

func TestSoftphonesThroughKamailio(t *testing.T) {
	t.Parallel()
	if !inOwnNetwork(t) {
		return
	}
	for transport, icscf := range map[string]string{"udp": "sip:home.test", "tls": "sips:home.test"} {
		t.Run(transport, func(t *testing.T) {
			s := newSite(t)
			homeCert, homeKey := s.Certificate("home.test")
			cert, key := s.Certificate("pcscf.test")
			phoneCert, phoneKey := s.Certificate("phone.test")
			both := must(s.Write("phone.pem", read(t, phoneCert)+read(t, phoneKey)))
			kamailio := must(s.Start("kamailio", "kamailio", "-f", must(s.Write("registrar.cfg", fmt.Sprintf(registrarConfiguration, homeCert, homeKey, cert))), "-DD", "-E", "-Y", s.Dir, "-w", s.Dir))
			s.until("Kamailio listens", func() bool { return rig.Bound("udp", 5080) && rig.Bound("tcp", 5081) })
			dns := s.serve("dnsmasq", "started", "dnsmasq", "--no-daemon", "--conf-file=", "--no-resolv", "--no-hosts", "--bind-interfaces", "--listen-address=127.0.0.53", "--local=/test/",
				"--host-record=dead.test,127.0.0.8", "--host-record=live.test,127.0.0.1", "--srv-host=_sips._tcp.home.test,live.test,5081",
				"--srv-host=_sip._udp.home.test,live.test,5080,1", "--srv-host=_sip._udp.home.test,dead.test,5080,2")
			psap := s.serve("psap", "serving", binary, "lab", "psap", "--listen", "udp://"+rig.Local(s.ecscf))
			s.startRedis()
			s.startOpenPCRF()
			s.startProxy("DNS_SERVERS=127.0.0.53", "DNS_REFRESH=100ms", "CORE_ICSCF="+icscf, fmt.Sprint("CORE_ECSCF=sip:live.test:", s.ecscf), "HOME_PLMNS=001-01",
				"ACCESS_LISTEN="+transport+"://"+rig.Local(s.access), "ACCESS_TLS_CERT="+cert, "ACCESS_TLS_KEY="+key, "ACCESS_TLS_CA="+phoneCert, "ACCESS_TLS_REQUIRE_CLIENT_CERT=true",
				"CORE_LISTEN=udp://"+rig.Local(s.core)+",tcp://"+rig.Local(s.core)+",tls://"+rig.Local(s.core+1), "CORE_TLS_CERT="+cert, "CORE_TLS_KEY="+key, "CORE_TLS_CA="+homeCert)
			s.awaitPeers()
			s.until("names resolve", func() bool { return s.metric("pcscf_icscf_up")+s.metric("pcscf_ecscf_up") == 2 })
			dns.Kill()
			must(s.proxy.Await("its last addresses stay in use"))

			outbound := rig.Local(s.access) + ";transport=" + transport
			caller, callee := s.softphone("011", alice, outbound, both), s.softphone("012", bob, outbound, both)
			must(kamailio.Await("registered 012 over " + transport))
			s.press(alice, "/dial sip:012@home.test")
			must(callee.Await("Call established"))
			must(caller.Await("Call established"))
			must(kamailio.Await("INVITE from <sip:011@home.test>"))
			s.until("a bearer for each phone", func() bool { return pcrfStats(s.control).Bearers >= 2 })
			s.press(bob, "/hangup")
			must(caller.Await("session closed"))
			s.wantSessions(2)

			s.press(alice, "/dial 112")
			must(psap.Await(`"service":"urn:service:sos","identities":\["tel:\+447700900011","sip:011@home.test"\]`))
			must(caller.Await("(?s)Call established.*Call established"))
			s.contains(s.cli("lookup", "--admin", rig.Local(s.admin), map[string]string{"udp": alice, "tls": "127.0.0.1"}[transport]), "home, normal", "tel:+447700900011")
		})
	}
}

func TestCertificateIsRenewedWithoutARestart(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	cert, key := s.Certificate("first.test")
	clientCert, clientKey := s.Certificate("phone.test")
	s.startProxy("ACCESS_LISTEN=tls://"+rig.Local(s.access), "ACCESS_TLS_CERT="+cert, "ACCESS_TLS_KEY="+key, "ACCESS_TLS_CA="+clientCert, "ACCESS_TLS_REQUIRE_CLIENT_CERT=true")
	client := &tls.Config{InsecureSkipVerify: true, Certificates: []tls.Certificate{must(tls.LoadX509KeyPair(clientCert, clientKey))}}
	pongs := func(conn *tls.Conn) bool {
		_, _ = conn.Write([]byte("\r\n\r\n"))
		n, _ := conn.Read(make([]byte, 2))
		return n == 2
	}
	old := must(tls.Dial("tcp", rig.Local(s.access), client))
	defer old.Close()
	stranger := must(tls.Dial("tcp", rig.Local(s.access), &tls.Config{InsecureSkipVerify: true}))
	defer stranger.Close()
	if pongs(stranger) {
		t.Error("a client without a certificate is served")
	}

	newCert, newKey := s.Certificate("second.test")
	s.check(os.Rename(newCert, cert))
	s.until("half a pair is rejected", func() bool { return s.metric("pcscf_config_valid") == 0 })
	s.check(os.Rename(newKey, key))
	s.until("the new certificate", func() bool {
		conn := must(tls.Dial("tcp", rig.Local(s.access), client))
		defer conn.Close()
		return conn.ConnectionState().PeerCertificates[0].Subject.CommonName == "second.test" && pongs(conn)
	})
	if !pongs(old) {
		t.Error("the reload closed a connection")
	}
}
