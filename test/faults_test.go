//go:build peers

package test

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

const usualRate = 200 // calls a second

// startSentinel puts a replica and a sentinel beside the site's Redis, and returns its URL.
func (s *site) startSentinel() string {
	sentinel := rig.Port()
	replica := s.serve("replica", "MASTER <-> REPLICA sync: Finished", rig.RedisCommand(rig.Port(), "--replicaof", "127.0.0.1", fmt.Sprint(s.redisPort))...)
	config := fmt.Sprintf("port %d\nbind 127.0.0.1\nsentinel monitor main 127.0.0.1 %d 1\nsentinel down-after-milliseconds main 1000\nsentinel failover-timeout main 2000\n", sentinel, s.redisPort)
	s.serve("sentinel", `\+slave`, "redis-server", must(s.Write("sentinel.conf", config)), "--sentinel")
	s.promoted = func() { must(replica.Await("MASTER MODE enabled")) }
	return "redis+sentinel://" + rig.Local(sentinel) + "/main"
}

func TestTrialPeerFails(t *testing.T) {
	type trial struct{ fail, recover func(s *site, ecscf sipp) }
	for name, trial := range map[string]trial{
		"PCRF killed":       {func(s *site, _ sipp) { s.pcrf.Kill() }, func(s *site, _ sipp) { s.startOpenPCRF() }},
		"PCRF frozen":       {func(s *site, _ sipp) { s.pcrf.Signal(syscall.SIGSTOP) }, func(s *site, _ sipp) { s.pcrf.Signal(syscall.SIGCONT) }},
		"Redis killed":      {func(s *site, _ sipp) { s.redis.Kill() }, func(s *site, _ sipp) { s.startRedis() }},
		"Redis frozen":      {func(s *site, _ sipp) { s.redis.Signal(syscall.SIGSTOP) }, func(s *site, _ sipp) { s.redis.Signal(syscall.SIGCONT) }},
		"Sentinel failover": {func(s *site, _ sipp) { s.redis.Kill() }, func(s *site, _ sipp) { s.promoted() }},
		"E-CSCF killed":     {func(_ *site, ecscf sipp) { ecscf.Kill() }, func(*site, sipp) {}},
	} {
		t.Run(name, func(t *testing.T) {
			s, second := loadSite(t), rig.Port()
			s.redis = s.serve("redis", rig.RedisReady, rig.RedisCommand(s.redisPort, "--repl-diskless-sync-delay", "0")...)
			s.startOpenPCRF()
			ecscfs := []sipp{s.listen("ecscf", "127.0.0.1", s.ecscf), s.listen("ecscf", "127.0.0.1", second)}
			settings := []string{"RX_TIMEOUT=500ms", "CORE_PROBE_INTERVAL=5s", fmt.Sprintf("CORE_ECSCF=sip:127.0.0.1:%d,sip:127.0.0.1:%d", s.ecscf, second)}
			if strings.HasPrefix(name, "Sentinel") {
				settings = append(settings, "REDIS_URL="+s.startSentinel())
			}
			s.startProxy(settings...)
			s.awaitPeers()

			calls := usualRate * sized(4, 30)
			// A call that its E-CSCF had taken dies with it. Each new one must be answered.
			l := s.startLoad("call", usualRate, calls, calls, rig.Local(s.access), "-max_non_invite_retrans", "3")
			s.untilCalls(calls / 4)
			trial.fail(s, ecscfs[0])
			s.untilCalls(calls * 3 / 4)
			trial.recover(s, ecscfs[0])
			done, answered := l.completed(), int(s.metric("pcscf_emergency_requests_total", "answered"))
			if done != calls && (name != "E-CSCF killed" || calls-done > usualRate/10) || s.metric("pcscf_emergency_requests_total") != float64(answered) {
				t.Fatalf("of %d calls %d were answered and %d completed", calls, answered, done)
			}

			// Through another replica, which has only Redis to go by.
			s.untilStoreIsWritten()
			other, ids := s.replica(), identities(ecscfs...)
			other.startProxy(append(settings, "RX_ORIGIN_HOST=second.lab.test")...)
			other.awaitPeers()
			other.callAllBack(l, ids)
			s.figure("%d calls, %d answered, %d completed, %v without identity; %d callbacks", calls, answered, done, s.metric("pcscf_emergency_identities_total", `"none"`), len(ids))
		})
	}
}

// service is one address in front of two replicas, as a Kubernetes Service or a floating address is.
type service struct {
	replicas [2]*site
	access   string
}

// followingVia makes a scenario answer a BYE at its Via. SIPp would answer where the INVITE came from.
func (s *site) followingVia(scenario string) string {
	return s.edited(scenario, `<recv request="BYE"/>`, `<recv request="BYE"><action>
		<ereg regexp="UDP [0-9.]+:([0-9]+)" search_in="hdr" header="Via:" assign_to="via,via"/>
		<setdest host="127.0.0.1" port="[$via]" protocol="udp"/></action></recv>`)
}

// ringingFor makes the E-CSCF ring this long for the fire service, and answer any other call at once.
func (s *site) ringingFor(d time.Duration) string {
	text := string(must(os.ReadFile(s.followingVia("ecscf"))))
	text = strings.Replace(text, `<log message="INVITE`, `<ereg regexp="sos.fire" search_in="msg" assign_to="fire"/><log message="INVITE`, 1)
	text = strings.Replace(text, `<send retrans="500">`, fmt.Sprintf(`<pause milliseconds="%d" condexec="fire"/><send retrans="500">`, d.Milliseconds()), 1)
	return must(s.Write("ecscf-ringing.xml", text))
}

func newService(t *testing.T) (*service, sipp) {
	s := loadSite(t)
	s.startRedis()
	s.startOpenPCRF()
	v := &service{[...]*site{s, s.replica()}, "127.0.0.100:5060"}
	ecscf := s.listen(s.ringingFor(sized(6*time.Second, 15*time.Second)), "127.0.0.1", s.ecscf)
	v.start(0)
	v.start(1)
	v.pointAt(0)
	return v, ecscf
}

func (v *service) start(i int) {
	v.replicas[i].startProxy(fmt.Sprintf("RX_ORIGIN_HOST=pcscf-%d.lab.test", i), "NODE_DRAIN_DELAY=500ms", "NODE_DRAIN_TIMEOUT=1s")
	v.replicas[i].awaitPeers()
}

func (v *service) pointAt(i int) {
	v.replicas[i].shell(fmt.Sprintf(`nft 'flush ruleset; table ip service { chain out { type route hook output priority raw;
		ip daddr 127.0.0.100 udp dport 5060 ip daddr set 127.0.0.1 udp dport set %d; }; }'`, v.replicas[i].access))
}

// takeOver sends to the second replica all that is meant for the first, from either side.
func (v *service) takeOver() {
	gone, heir := v.replicas[0], v.replicas[1]
	v.pointAt(1)
	heir.shell(fmt.Sprintf(`nft 'add rule ip service out udp dport %d udp dport set %d; add rule ip service out udp dport %d udp dport set %d'`,
		gone.core, heir.core, gone.access, heir.access))
}

func TestTrialReplicaIsKilled(t *testing.T) {
	t.Parallel()
	replicaGoes(t, func(s *site) { s.proxy.Kill() })
}

func TestTrialReplicaIsDrained(t *testing.T) {
	t.Parallel()
	replicaGoes(t, func(s *site) { s.check(s.proxy.Stop()) })
}

// replicaGoes has a replica go while some of its calls are established, and others ring.
func replicaGoes(t *testing.T, leave func(*site)) {
	if !inOwnNetwork(t) {
		return
	}
	v, ecscf := newService(t)
	gone, survivor, calls, ringers := v.replicas[0], v.replicas[1], usualRate*sized(1, 15), usualRate*sized(1, 10)/2
	l := gone.startLoad("call", usualRate, calls, calls, v.access, "-d", sized("7000", "30000"))
	gone.untilCalls(calls)
	fire := gone.startLoad(gone.edited("call", "urn:service:sos", "urn:service:sos.fire"), usualRate, ringers, ringers, v.access)
	gone.until("they ring", func() bool {
		return strings.Count(gone.shell(fmt.Sprintf("redis-cli -p %d --scan --pattern 'pcscf:ringing:127*'", gone.redisPort)), "\n") >= ringers &&
			gone.metric("pcscf_calls")+gone.metric("pcscf_emergency_requests_total", "fire") >= float64(calls+ringers)
	})
	gone.untilStoreIsWritten()
	established := gone.metric("pcscf_emergency_requests_total")
	leave(gone)
	v.takeOver()
	l.wantAll()
	fire.wantAll()
	survivor.wantSessions(0)
	for _, ended := range []load{l, fire} { // the latest call of each address left its port
		phones := survivor.listen(survivor.edited("phone", "[local_ip]", "[server_ip]"), "127.0.0.1", ended.port, survivor.manyPhones(ended.phones)...)
		defer phones.Kill()
	}
	survivor.callEachBack(identities(ecscf))
	rang := survivor.metric("pcscf_emergency_requests_total", "fire", "answered")
	survivor.figure("%v established and %v ringing calls, all completed through the survivor with their STR", established, rang)
	if established == 0 || rang == 0 {
		t.Errorf("%v calls were up and %v rang when the replica went", established, rang)
	}
}

func TestTrialRollingRestart(t *testing.T) {
	if !inOwnNetwork(t) {
		return
	}
	v, ecscf := newService(t)
	calls := usualRate * sized(6, 30)
	l := v.replicas[0].startLoad("call", usualRate, calls, calls, v.access, "-d", "2000")
	for i, s := range v.replicas {
		s.untilCalls(calls / 5)
		s.proxy.Signal(syscall.SIGTERM)
		s.until("it is not ready", func() bool { status, _ := rig.Get("http://" + rig.Local(s.admin) + "/readyz"); return status != 200 })
		v.pointAt(1 - i)
		s.check(s.proxy.Wait(rig.Patience))
		v.start(i)
	}
	l.wantAll()
	v.replicas[1].wantSessions(0)
	v.replicas[0].untilStoreIsWritten()
	v.replicas[1].callAllBack(l, identities(ecscf))
	v.replicas[0].figure("%d calls of 2 s, none lost, no Rx session left; %d callbacks", calls, calls)
}

func TestEachStepOnAnotherReplica(t *testing.T) {
	t.Parallel()
	s, icscf := newSite(t), rig.Port()
	s.startRedis()
	s.startPCRF()
	ecscf := s.listen(s.followingVia("ecscf"), "127.0.0.1", s.ecscf)
	s.listen(s.edited("registrar", "Expires:", "P-Associated-URI: <sip:dana@home.test>, <tel:+447700900021>\nExpires:"), "127.0.0.1", icscf)
	var nodes [4]*site
	for i := range nodes {
		nodes[i] = s.replica()
		nodes[i].startProxy(fmt.Sprintf("RX_ORIGIN_HOST=pcscf-%d.lab.test", i), "EMERGENCY_ANONYMOUS=false", "HOME_PLMNS=001-01", "CORE_ICSCF=sip:"+rig.Local(icscf))
		nodes[i].awaitPeers()
	}
	const unknownToThePCRF = "127.0.0.21"
	moveTo := func(n *site) string {
		return fmt.Sprintf(`<nop><action><setdest host="127.0.0.1" port="%d" protocol="udp"/></action></nop>`, n.access)
	}
	for i, c := range []struct{ phone, user, from, number string }{
		{alice, aliceIMSI, "tel:+447700900001", "tel:+447700900001"}, {unknownToThePCRF, "dana", "sip:dana@home.test", "tel:+447700900021"},
	} {
		nodes[0].phone(s.edited("register", "transport]>", []string{"transport];sos>", "transport]>"}[i]), c.phone, "-s", c.user)
		nodes[0].untilStoreIsWritten()
		port := nodes[1].phone(s.edited("call", `"Anonymous" <sip:anonymous@anonymous.invalid>`, "<"+c.from+">", "<pause/>", moveTo(nodes[2])), c.phone)
		s.contains(ecscf.line(i), c.number)
		s.wantSessions(1) // the roamer's registration
		nodes[3].callBack(c.number, c.phone, port)
	}
	s.until("the call's own node has sent its STR", func() bool { return nodes[1].metric("pcscf_rx_requests_total", "STR", "success") == 1 })
}

func TestPSAPEndsACallWhoseNodeWasKilled(t *testing.T) {
	t.Parallel()
	s := fullSite(t)
	other := s.replica()
	other.startProxy("RX_ORIGIN_HOST=second.lab.test")
	other.awaitPeers()
	s.listen("ecscf", "127.0.0.1", s.ecscf)
	phone := s.listen(s.followingVia("phone"), alice, s.phone("call", alice), "-m", "1")
	// The BYE is repeated until its port has a listener, which it gets only once the call's own node is dead.
	late := s.replica()
	psap := s.startSIPp(s.edited("callback", "<pause/>", fmt.Sprintf(`<nop><action><setdest host="127.0.0.1" port="%d" protocol="udp"/></action></nop>`, late.core)),
		"127.0.0.1", rig.Port(), "-s", "tel:+447700900001", "-m", "1", rig.Local(other.core))
	other.until("the call is shared", func() bool { return other.metric("pcscf_store_records", `"calls"`) == 1 })
	other.untilStoreIsWritten()
	other.proxy.Kill()
	late.startProxy("RX_ORIGIN_HOST=third.lab.test")
	s.check(psap.Wait(rig.Patience))
	s.check(phone.Wait(rig.Patience))
	s.wantSessions(0)
}

func TestTrialPacketLoss(t *testing.T) {
	if !inOwnNetwork(t) {
		return
	}
	s := loadSite(t)
	s.startRedis()
	s.startOpenPCRF()
	s.startCapture()
	s.listen("ecscf", "127.0.0.1", s.ecscf)
	s.startProxy()
	s.awaitPeers()
	s.shell(fmt.Sprintf(`nft 'table ip loss { chain in { type filter hook input priority 0;
		udp dport %d numgen random mod 100 < 5 counter drop; udp sport %[1]d numgen random mod 100 < 5 counter drop; }; }'`, s.access))
	calls := usualRate * sized(2, 30)
	s.startLoad("call", usualRate, calls, 200, rig.Local(s.access), "-max_invite_retrans", "7", "-max_non_invite_retrans", "10").wantAll()
	branches := s.decoded(fmt.Sprint(`sip.Method == "INVITE" and udp.dstport == `, s.ecscf), "sip.Call-ID", "sip.Via.branch")
	slices.Sort(branches)
	dropped := strings.Join(strings.Fields(s.shell(`nft list ruleset | grep -o 'packets [0-9]*' | cut -d' ' -f2`)), " and ")
	if got := len(slices.Compact(branches)); got != calls || slices.Contains(strings.Fields(dropped), "0") {
		t.Errorf("%d calls reached the E-CSCF as %d, with %s packets dropped", calls, got, dropped)
	}
	s.figure("%d calls, all completed, each one transaction at the E-CSCF; %s packets dropped", calls, dropped)
}

func TestTrialRegistrationStorm(t *testing.T) {
	// The race detector makes the node slow enough for SIPp to offer three times what it can take.
	t.Run("race build", func(t *testing.T) { registrationStorm(t, binary) })
	if *long {
		t.Run("release build", func(t *testing.T) { registrationStorm(t, plainBinary()) })
	}
}

func registrationStorm(t *testing.T, binary string) {
	s, icscf := loadSite(t), rig.Port()
	s.sippLauncher = []string{"taskset", "-c", "0"}
	s.startRedis()
	s.startOpenPCRF()
	s.listen("ecscf", "127.0.0.1", s.ecscf)
	s.listen("registrar", "127.0.0.1", icscf)
	s.binary, s.launcher = binary, []string{"taskset", "-c", fmt.Sprint(runtime.NumCPU() - 1)}
	s.startProxy("CORE_ICSCF=sip:"+rig.Local(icscf), "HOME_PLMNS=001-01")
	s.awaitPeers()
	// flood returns the rate at which the node registered phones.
	flood := func(rate, seconds int, meanwhile func()) (offered, taken float64) {
		before, start := s.metric("pcscf_home_registrations_total", "registered"), time.Now()
		l := s.startLoad("register", rate, rate*seconds, 1000, rig.Local(s.access), "-default_behaviors", "all,-bye", "-nr", "-recv_timeout", "1s")
		meanwhile()
		l.completed()
		elapsed := max(float64(seconds), time.Since(start).Seconds()-1)
		return float64(rate*seconds) / elapsed, (s.metric("pcscf_home_registrations_total", "registered") - before) / elapsed
	}
	capacity := 0.0
	for rate := 500; rate < 100_000 && s.metric("pcscf_shed_total") == 0; rate = rate * 3 / 2 {
		_, taken := flood(rate, sized(2, 4), func() {})
		capacity = max(capacity, taken)
	}
	seconds := sized(5, 60)
	var calls load
	offered, taken := flood(int(3*capacity), seconds, func() {
		calls = s.startLoad("call", 50, 50*seconds, 200, rig.Local(s.access), "-trace_rtt", "-rtt_freq", "1")
	})
	done, times := calls.completed(), calls.ResponseTimes()
	if done*1000 < calls.calls*999 || s.metric("pcscf_shed_total", `"register"`) < capacity || s.metric("pcscf_shed_total", `"emergency"`) > 0 {
		t.Fatalf("%d of %d emergency calls completed; %v REGISTERs were shed", done, calls.calls, s.metric("pcscf_shed_total", `"register"`))
	}
	s.figure("capacity %.0f REGISTERs/s, offered %.0f/s, taken %.0f/s; %d of %d emergency calls completed, 99%% set up within %v",
		capacity, offered, taken, done, calls.calls, times[len(times)*99/100])
}

func TestTrialTenTimesTheLoadUnderAMemoryCap(t *testing.T) {
	const limit = 96 << 20
	s := loadSite(t)
	s.startRedis()
	s.startOpenPCRF()
	s.listen("ecscf", "127.0.0.1", s.ecscf)
	s.launcher = []string{"env", fmt.Sprint("GOMEMLIMIT=", limit-28<<20)} // as the node sets it in such a container
	s.startProxy()
	s.awaitPeers()
	idle := s.proxy.Memory()
	l := s.startLoad("call", 10*usualRate, 1_000_000, 1000, rig.Local(s.access), "-d", "600000", "-default_behaviors", "all,-bye")
	var growth []string
	for next, refusals := 1000.0, sized(2000.0, 100_000.0); s.metric("pcscf_shed_total", "memory") < refusals && l.Running() && s.proxy.Running(); time.Sleep(100 * time.Millisecond) {
		if held := s.metric("pcscf_calls"); held >= next {
			growth, next = append(growth, fmt.Sprintf("%.1f kB at %.0f", float64(s.proxy.Memory()-idle)/held/1000, held)), 2*next
		}
	}
	l.Kill()
	if peak := s.proxy.PeakMemory(); !s.proxy.Running() || peak > limit || s.metric("pcscf_shed_total", "memory") == 0 {
		t.Fatalf("the peak was %d MiB of %d", peak>>20, limit>>20)
	}
	s.figure("%v calls held, %v refused; peak %d MiB of %d; for each call %s", s.metric("pcscf_calls"), s.metric("pcscf_shed_total"), s.proxy.PeakMemory()>>20, limit>>20, strings.Join(growth, ", "))
}

func TestTrialSoak(t *testing.T) {
	t.Parallel()
	s, icscf := loadSite(t), rig.Port()
	s.startRedis()
	s.startOpenPCRF()
	s.listen("ecscf", "127.0.0.1", s.ecscf)
	s.listen(s.edited("registrar", "3600", "20"), "127.0.0.1", icscf)
	s.startProxy("CORE_ICSCF=sip:"+rig.Local(icscf), "HOME_PLMNS=001-01", "CALLBACK_TTL=20s", "RECORDS_PATH=/dev/null")
	s.awaitPeers()
	sample := func() (heap, goroutines float64) {
		rig.Get("http://" + rig.Local(s.admin) + "/debug/pprof/heap?gc=1")
		return s.metric("go_memstats_heap_alloc_bytes") / 1e6, s.metric("go_goroutines")
	}
	idleHeap, idleGoroutines := sample()
	seconds, target := sized(4, 900), rig.Local(s.access)
	loads := []load{
		s.startLoad("call", usualRate, usualRate*seconds, 1000, target, "-d", "1000"),
		s.startLoad("message", 20, 20*seconds, 100, target),
		s.startLoad("register", 100, 100*seconds, 500, target),
		s.startLoad("register-forbidden", 20, 20*seconds, 100, target, "-s", aliceIMSI),
		{sipp: s.startSIPp("call", alice, rig.Port(), "-t", "tn", "-max_socket", "1000", "-r", "10", "-m", fmt.Sprint(10*seconds), target), calls: 10 * seconds},
	}
	var heaps []float64
	var during []string
	for range 4 {
		time.Sleep(time.Duration(seconds) * time.Second * 24 / 100)
		heap, goroutines := sample()
		heaps, during = append(heaps, heap), append(during, fmt.Sprintf("%.0f MB and %.0f", heap, goroutines))
	}
	for _, l := range loads {
		l.wantAll()
	}
	if *long && heaps[3] > heaps[0]*1.15 { // the short form ends before the first transaction does
		t.Errorf("the heap went on growing: %v", during)
	}
	s.wantSessions(0)
	s.until("idle", func() bool {
		return s.metric("pcscf_sip_transactions")+s.metric("pcscf_calls")+s.metric("pcscf_store_records", "mappings")+s.metric("pcscf_store_records", "registrations") == 0
	})
	heap, goroutines := sample()
	if heap > idleHeap+10 || goroutines > idleGoroutines+3 { // the latest call records stay, and maps keep their size
		t.Errorf("idle was %.1f MB and %v goroutines, and is now %.1f MB and %v", idleHeap, idleGoroutines, heap, goroutines)
	}
	s.figure("heap and goroutines: idle %.0f MB and %.0f; under load %s; afterwards %.0f MB and %.0f", idleHeap, idleGoroutines, strings.Join(during, ", "), heap, goroutines)
}
