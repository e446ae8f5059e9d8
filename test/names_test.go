//go:build peers

package test

import (
	"fmt"
	"net"
	"testing"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

func TestOneNameServerIsSilent(t *testing.T) {
	t.Parallel()
	s, silentPort, livePort := newSite(t), rig.Port(), rig.Port()
	silent := must(net.ListenPacket("udp", rig.Local(silentPort)))
	defer silent.Close()
	s.serve("dnsmasq", "started", "dnsmasq", "--no-daemon", "--conf-file=", "--no-resolv", "--no-hosts", "--bind-interfaces", "--listen-address=127.0.0.1",
		fmt.Sprint("--port=", livePort), "--local=/test/", "--host-record=host.test,127.0.0.1", "--cname=alias.test,host.test",
		"--naptr-record=core.test,10,10,s,SIP+D2U,,_sip._udp.site.test", fmt.Sprint("--srv-host=_sip._udp.site.test,host.test,", s.ecscf),
		"--naptr-record=epc.test,10,10,s,aaa+ap16777236:diameter.tcp,,_diameter._tcp.site.test",
		fmt.Sprintf("--srv-host=_diameter._tcp.site.test,host.test,%d,1", rig.Port()), fmt.Sprintf("--srv-host=_diameter._tcp.site.test,alias.test,%d,2", s.rx))
	s.startRedis()
	s.startPCRF()
	ecscf := s.listen("ecscf", "127.0.0.1", s.ecscf)
	s.startProxy("DNS_SERVERS="+rig.Local(silentPort)+","+rig.Local(livePort), "CORE_ECSCF=sip:core.test.", "RX_PEERS=tcp://epc.test.",
		fmt.Sprint("REDIS_URL=redis://localhost:", s.redisPort))
	s.awaitPeers()
	s.until("the name resolves", func() bool { return s.metric("pcscf_ecscf_up") == 1 })
	s.phone("call", alice)
	ecscf.wantLine(0, "INVITE "+aliceIDs)
}

func TestSignallingHasItsDSCP(t *testing.T) {
	t.Parallel()
	s := fullSite(t, "ACCESS_DSCP=af31", "CORE_DSCP=cs5")
	s.listen("ecscf", "127.0.0.1", s.ecscf)
	port := s.phone("call", alice, "-t", "t1")
	s.callBack("tel:+447700900001", alice, port, "-t", "t1")
	s.wantDecoded("sip and ip.dst == "+alice, "ip.dsfield.dscp", "26")
	s.wantDecoded(fmt.Sprint("sip and udp.srcport == ", s.core), "ip.dsfield.dscp", "40")
}
