//go:build peers

package test

import (
	"crypto/md5"
	"fmt"
	"net"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/pcscf/pcscf/internal/lab/rig"
	"github.com/pcscf/pcscf/internal/sip/message"
)

// The phone has a network namespace of its own, and its associations come from iproute2.
const phoneNetwork = `ip netns add phone; ip link add radio type veth peer name radio netns phone
ip address add 198.51.100.1/24 dev radio; ip address add 2001:db8:1::1/64 dev radio nodad; ip link set radio up
ip -n phone address add 198.51.100.2/24 dev radio; ip -n phone address add 2001:db8:1::2/64 dev radio nodad
ip -n phone link set radio up; ip -n phone link set lo up`

// From a MILENAGE test vector of TS 35.208.
const (
	ck, ik = "58c433ff7a7082acd424220f2b67c556", "21a8c1f929702adb3e738488b9f5c5da"
	// The last four bytes of HMAC-SHA-256 over each label of TS 33.203 Annex I, as Python's hmac gives them.
	gcmSalt, gmacSalt = "c61c17a9", "33007a51"
	res               = "\xd3\xa6\x28\xed\x98\x86\x20\xf0"
)

type esp struct{ node, phone, alg, ealg string }

// protect sets up the phone's side, for a phone whose two ports are one.
func (e esp) protect(s *site, port int, securityServer string) {
	params := message.Params(securityServer)
	keys := map[string]string{
		"hmac-sha-1-96": "auth-trunc 'hmac(sha1)' 0x" + ik + "00000000 96", "hmac-md5-96": "auth-trunc 'hmac(md5)' 0x" + ik + " 96",
		"aes-cbc": "enc 'cbc(aes)' 0x" + ck, "null": "enc 'ecb(cipher_null)' ''",
	}
	algorithms := keys[e.alg] + " " + keys[e.ealg]
	switch {
	case e.ealg == "aes-gcm":
		algorithms = "aead 'rfc4106(gcm(aes))' 0x" + ck + gcmSalt + " 128"
	case e.alg == "aes-gmac":
		algorithms = "aead 'rfc4543(gcm(aes))' 0x" + ik + gmacSalt + " 128"
	}
	script, own := "ip -n phone xfrm state flush; ip -n phone xfrm policy flush\n", strconv.Itoa(port)
	for _, c := range [][6]string{
		{"out", e.phone, own, e.node, params.Get("port-s"), params.Get("spi-s")}, {"in", e.node, params.Get("port-s"), e.phone, own, "1001"},
		{"in", e.node, params.Get("port-c"), e.phone, own, "1002"}, {"out", e.phone, own, e.node, params.Get("port-c"), params.Get("spi-c")},
	} {
		ends := fmt.Sprintf("src %s dst %s", c[1], c[3])
		script += fmt.Sprintf("ip -n phone xfrm state add %s proto esp spi %s reqid %s %s\n", ends, c[5], c[5], algorithms)
		for _, protocol := range []string{"udp", "tcp"} {
			script += fmt.Sprintf("ip -n phone xfrm policy add %s proto %s sport %s dport %s dir %s tmpl %[1]s proto esp reqid %[6]s\n", ends, protocol, c[2], c[4], c[0], c[5])
		}
	}
	s.shell(script)
}

// packets returns the count of each of the node's associations, by SPI.
func (s *site) packets() map[string]int {
	counts := map[string]int{}
	for _, m := range regexp.MustCompile(`(?s)spi 0x\w+\((\d+)\).*?lifetime current:\s+\d+\(bytes\), (\d+)\(packets\)`).FindAllStringSubmatch(s.shell("ip -s xfrm state"), -1) {
		counts[m[1]] = must(strconv.Atoi(m[2]))
	}
	return counts
}

func (s *site) kernelIsEmpty() bool { return s.shell("ip xfrm state; ip xfrm policy") == "" }

func TestIPsec(t *testing.T) {
	if !inOwnKernel(t) {
		return
	}
	s, icscf := newSite(t), rig.Port()
	s.shell(phoneNetwork)
	s.startRedis()
	must(s.Write("subscribers.yaml", "subscribers: [{address: 198.51.100.2, imsi: 001010000000021}, {address: '2001:db8:1::', imsi: 001010000000021}]"))
	s.serve("pcrf", "serving", binary, "lab", "pcrf", "--listen", "tcp://"+rig.Local(s.rx), "--subscribers", "subscribers.yaml", "--control", rig.Local(s.control))
	start := func() {
		s.startProxy("IPSEC_ENABLED=true", "IPSEC_INTEGRITY=hmac-sha-1-96,hmac-md5-96,aes-gmac", "IPSEC_ENCRYPTION=aes-gcm,aes-cbc,null", "HOME_PLMNS=001-01", "CORE_ICSCF=sip:"+rig.Local(icscf),
			fmt.Sprintf("ACCESS_LISTEN=udp://198.51.100.1:%d,tcp://198.51.100.1:%[1]d,udp://[::]:%[1]d", s.access))
		s.awaitPeers()
	}
	start()
	ecscf, registrar := s.listen("ecscf", "127.0.0.1", s.ecscf), s.listen("registrar-aka", "127.0.0.1", icscf)
	ue := *s
	ue.sippLauncher = []string{"ip", "netns", "exec", "phone"}
	call, calls := s.edited("call", `"Anonymous" <sip:anonymous@anonymous.invalid>`, "<sip:dana@home.test>"), 0

	for i, e := range []esp{
		{"198.51.100.1", "198.51.100.2", "hmac-sha-1-96", "aes-cbc"}, {"2001:db8:1::1", "2001:db8:1::2", "hmac-md5-96", "null"},
		{"198.51.100.1", "198.51.100.2", "null", "aes-gcm"}, {"2001:db8:1::1", "2001:db8:1::2", "aes-gmac", "null"},
	} {
		port, transport := rig.Port(), []string{"u1", "t1"}[i/2]
		open, protected := net.JoinHostPort(e.node, strconv.Itoa(s.access)), net.JoinHostPort(e.node, "6100")
		register := ue.startSIPp(s.edited("register-aka", "[remote_host]", e.node), e.phone, port, "-key", "alg", e.alg, "-key", "ealg", e.ealg, "-m", "1", open)
		server := register.line(0)
		e.protect(s, port, server)
		s.check(register.Wait(rig.Patience))
		answer, _ := message.ParseAuth(strings.TrimSpace(registrar.line(i)))
		digest := func(text string) string { return fmt.Sprintf("%x", md5.Sum([]byte(text))) }
		if answer.Get("response") != digest(digest("dana@home.test:home.test:"+res)+":"+answer.Get("nonce")+":"+digest("REGISTER:"+answer.Get("uri"))) {
			t.Errorf("SIPp's answer is not that of AKAv1-MD5: %s", answer)
		}

		s.until("the kernel has the registration's lifetime", func() bool {
			return len(regexp.MustCompile(`expire add: soft 0\(sec\), hard \d{4,}\(sec\)`).FindAllString(s.shell("ip -s xfrm state"), -1)) == 4
		})
		if i >= 2 { // the next run takes the associations back
			s.untilStoreIsWritten()
			if i == 2 {
				s.proxy.Kill()
			} else {
				s.check(s.proxy.Stop())
			}
			start()
			s.until("the association is claimed", func() bool { return s.metric("pcscf_ipsec_associations") == 1 })
		}

		before := s.packets()
		s.check(ue.startSIPp(call, e.phone, port, "-t", transport, "-m", "1", protected).Wait(rig.Patience))
		ecscf.wantLine(calls, "INVITE <tel:+447700900021>, <sip:dana@home.test>")
		phone := ue.listen("phone", e.phone, port, "-t", transport, "-m", "1")
		s.run("callback", "127.0.0.1", rig.Port(), s.core, "-s", "tel:+447700900021")
		s.check(phone.Wait(rig.Patience))
		after, params := s.packets(), message.Params(server)
		used := []string{params.Get("spi-s"), "1002"} // over UDP each side sends from its client port
		if transport == "t1" {
			used = append(used, params.Get("spi-c"), "1001")
		}
		for _, spi := range used {
			if len(after) != 4 || after[spi] < before[spi]+3 {
				t.Errorf("%+v over %s: the counts went from %v to %v", e, transport, before, after)
			}
		}

		s.check(ue.startSIPp(call, e.phone, port, "-m", "1", open).Wait(rig.Patience))
		ecscf.temporary(calls + 1)
		calls += 2

		switch i {
		case 0: // the kernel itself refuses what comes in the clear between the protected ports
			s.shell("ip -n phone xfrm policy flush")
			if ue.startSIPp(call, e.phone, port, "-m", "1", "-max_invite_retrans", "1", protected).Wait(rig.Patience) == nil || s.metric("pcscf_emergency_requests_total") != 2 {
				t.Error("an unprotected call was taken on the protected port")
			}
			fallthrough
		case 1, 2:
			s.until("only the registration has a session", func() bool { return s.metric("pcscf_rx_sessions") == 1 })
			s.tellPCRF("/release", e.phone)
		case 3: // nothing claims it now
			s.proxy.Kill()
			s.redis.Kill()
			s.startRedis()
			if s.kernelIsEmpty() {
				t.Fatal("the crash left nothing to clear")
			}
			start()
		}
		s.until("nothing is left in the kernel", s.kernelIsEmpty)
	}
	if log := s.Logs(); strings.Contains(s.proxy.Output(), ck) {
		t.Errorf("a key is in the log: %s", log)
	}
}

func TestWhatIsMissingIsNamed(t *testing.T) {
	if !inOwnKernel(t) {
		return
	}
	s := newSite(t)
	s.shell("/run/modprobe xfrm_user || true")
	s.check(os.WriteFile("/proc/sys/kernel/modprobe", []byte("/bin/false"), 0))
	s.listen("ecscf", "127.0.0.1", s.ecscf)
	s.startProxy("RX_PEERS=sctp://" + rig.Local(s.rx))
	must(s.proxy.Await("this kernel has no SCTP: load it on the host with `modprobe sctp`, or use tcp://"))
	s.phone("call", alice)

	for launcher, want := range map[string]string{"": "this kernel has no ESP", "setpriv --bounding-set -net_admin": "needs the capability CAP_NET_ADMIN"} {
		s.contains(s.shell(fmt.Sprintf("! PCSCF_IPSEC_ENABLED=true PCSCF_CORE_ECSCF=sip:127.0.0.1:5070 timeout 60 %s %s serve", launcher, binary)), want)
	}

	s.shell("mount -t cgroup2 none /sys/fs/cgroup; cd /sys/fs/cgroup; echo +memory >cgroup.subtree_control; mkdir pod; echo 200000000 >pod/memory.max")
	contained := s.replica()
	contained.launcher = []string{"sh", "-c", `echo $$ >/sys/fs/cgroup/pod/cgroup.procs; exec "$@"`, "sh"}
	contained.startProxy()
	if limit := contained.metric("go_gc_gomemlimit_bytes"); limit < 169e6 || limit > 170e6 {
		t.Errorf("in a container of 200 MB the memory limit is %v", limit)
	}
}
