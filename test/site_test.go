//go:build peers

package test

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/lab/rig"
)

// binary has the race detector. plainBuilds is a directory with a pcscf and a test binary that do not, and n5judge.
var binary, plainBuilds = os.Getenv("TEST_BINARY"), os.Getenv("TEST_PLAIN_BUILDS")

func plainBinary() string { return filepath.Join(plainBuilds, "pcscf") }

func TestMain(m *testing.M) {
	if binary == "" {
		dir := must(os.MkdirTemp("", "pcscf-test"))
		defer os.RemoveAll(dir)
		binary, plainBuilds = must(rig.Build(dir, "-race")), filepath.Join(dir, "plain")
		must(rig.Build(plainBuilds))
		must(exec.Command("go", "test", "-tags", "peers", "-c", "-o", plainBuilds+"/test.test").Output())
		must(exec.Command("go", "-C", "n5judge", "build", "-o", plainBuilds).Output())
	}
	m.Run()
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

const (
	alice, aliceIMSI = "127.0.0.11", "999700000000001"
	bob, bobIMSI     = "127.0.0.12", "999700000000002"
	aliceIDs         = "<tel:+447700900001>, <sip:999700000000001@ims.mnc070.mcc999.3gppnetwork.org>"

	subscribers = `subscribers:
  - {address: 127.0.0.11, imsi: 999700000000001, imei: 00100000-000001-0, msisdn: +447700900001}
  - {address: 127.0.0.12, imsi: 999700000000002, imei: 00100000-000002-0}
  - {address: 127.0.0.17, imei: 00100000-000007-0}
  - {address: "::1", imsi: 999070000000005, imei: 00100000-000005-0, msisdn: +15550100005}
`
)

// site is the processes of one test.
type site struct {
	t *testing.T
	*rig.Rig
	access, core, ecscf, rx, redisPort, admin, control, pcf, notifications int // ports

	proxy, pcrf, redis     *rig.Process
	capture                *capture
	promoted               func()   // waits for the Redis replica to take over
	binary                 string   // of the proxy and the PCRF
	launcher, sippLauncher []string // what the proxy and SIPp are started through
}

// newSite chooses ports, and starts nothing.
func newSite(t *testing.T) *site {
	s := &site{t: t, binary: binary, Rig: &rig.Rig{Dir: t.TempDir()}}
	for _, port := range []*int{&s.access, &s.core, &s.ecscf, &s.rx, &s.redisPort, &s.admin, &s.control, &s.pcf, &s.notifications} {
		*port = rig.Port()
	}
	t.Cleanup(func() {
		if s.Close(); t.Failed() {
			t.Log(s.Logs())
		}
	})
	return s
}

// fullSite starts Redis, the lab PCRF and the proxy under a capture. Settings are like "RX_TIMEOUT=1s".
func fullSite(t *testing.T, settings ...string) *site {
	s := newSite(t)
	s.startCapture()
	s.startRedis()
	s.startPCRF()
	s.startProxy(settings...)
	s.awaitPeers()
	return s
}

func (s *site) check(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *site) until(what string, reached func() bool) {
	s.t.Helper()
	if err := rig.Until(reached); err != nil {
		s.t.Fatalf("%s: %v", what, err)
	}
}

func (s *site) serve(name, ready string, argv ...string) *rig.Process {
	s.t.Helper()
	p, err := s.StartAndAwait(name, ready, argv...)
	s.check(err)
	return p
}

func (s *site) startRedis() {
	s.redis = s.serve("redis", rig.RedisReady, rig.RedisCommand(s.redisPort)...)
}

func (s *site) startPCRF(flags ...string) {
	file := must(s.Write("subscribers.yaml", subscribers))
	s.pcrf = s.serve("pcrf", "serving", append([]string{
		s.binary, "lab", "pcrf", "--listen", "tcp://" + rig.Local(s.rx), "--subscribers", file, "--control", rig.Local(s.control),
	}, flags...)...)
}

// The timeouts are generous so that a slow machine changes no outcome.
const configuration = `
node: {domain: pcscf.test}
access: {listen: ["udp://127.0.0.1:%[1]d", "tcp://127.0.0.1:%[1]d", "udp://[::1]:%[1]d", "tcp://[::1]:%[1]d"]}
core:
  listen: ["udp://127.0.0.1:%[2]d", "tcp://127.0.0.1:%[2]d", "udp://[::1]:%[2]d", "tcp://[::1]:%[2]d"]
  trusted: [127.0.0.1]
  ecscf: ["sip:127.0.0.1:%[3]d"]
  probe_interval: 1h
rx: {peers: ["tcp://127.0.0.1:%[4]d"], timeout: 4s}
redis: {url: "redis://127.0.0.1:%[5]d", timeout: 1s}
limits: {exempt: [127.0.0.0/8]}
admin: {listen: "127.0.0.1:%[6]d"}
`

func (s *site) startProxy(settings ...string) {
	s.t.Helper()
	argv := append(slices.Clone(s.launcher), "env")
	for _, setting := range settings {
		argv = append(argv, "PCSCF_"+setting)
	}
	file := must(s.Write(fmt.Sprintf("pcscf-%d.yaml", s.access), fmt.Sprintf(configuration, s.access, s.core, s.ecscf, s.rx, s.redisPort, s.admin)))
	proxy := s.serve("pcscf", `"serving"`, append(argv, s.binary, "serve", "--config", file)...)
	s.proxy = proxy
	s.t.Cleanup(func() {
		if proxy.Running() {
			s.check(proxy.Stop()) // the race detector reports through the exit code
		}
	})
}

// awaitPeers waits until the proxy has the PCRF and Redis, which start-up does not wait long for.
func (s *site) awaitPeers() {
	s.t.Helper()
	s.until("peers up", func() bool { return s.metric("pcscf_rx_peer_up") >= 1 && s.metric("pcscf_store_up", "mappings") == 1 })
}

func (s *site) metric(name string, labels ...string) float64 {
	_, page := rig.Get("http://" + rig.Local(s.admin) + "/metrics")
	return rig.Series(page, name, labels...)
}

func pcrfStats(control int) (stats pcrf.Stats) {
	_, body := rig.Get("http://" + rig.Local(control) + "/stats")
	if err := json.Unmarshal([]byte(body), &stats); err != nil {
		return pcrf.Stats{Open: -1}
	}
	return stats
}

func (s *site) wantSessions(n int) {
	s.t.Helper()
	s.until(fmt.Sprint(n, " policy sessions"), func() bool { return pcrfStats(s.control).Open == n })
}

// sipp is a running scenario.
type sipp struct {
	*rig.Process
	site *site
	log  string
}

func (s *site) startSIPp(scenario, address string, port int, options ...string) sipp {
	s.t.Helper()
	log := filepath.Join(s.Dir, fmt.Sprint("sipp-", rig.Port()))
	path := scenario
	if !filepath.IsAbs(path) {
		path = must(filepath.Abs(filepath.Join("sipp", scenario+".xml")))
	}
	argv := rig.SIPpCommand(path, address, port, append([]string{"-trace_logs", "-log_file", log}, options...)...)
	p, err := s.Start(filepath.Base(scenario), append(slices.Clone(s.sippLauncher), argv...)...)
	s.check(err)
	return sipp{p, s, log}
}

// edited returns a copy of a scenario with these pairs of old and new text.
func (s *site) edited(scenario string, edits ...string) string {
	path := scenario
	if !filepath.IsAbs(path) {
		path = filepath.Join("sipp", scenario+".xml")
	}
	text := strings.NewReplacer(edits...).Replace(string(must(os.ReadFile(path))))
	return must(s.Write(fmt.Sprint(strings.TrimSuffix(filepath.Base(path), ".xml"), "-", rig.Port(), ".xml"), text))
}

// cli runs a command of the binary, and returns what it printed.
func (s *site) cli(args ...string) string {
	s.t.Helper()
	out, err := exec.Command(s.binary, args...).CombinedOutput()
	if err != nil {
		s.t.Fatalf("pcscf %s: %v\n%s", args, err, out)
	}
	return string(out)
}

func (s *site) contains(text string, parts ...string) {
	s.t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			s.t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

func (s *site) shell(script string) string {
	s.t.Helper()
	out, err := exec.Command("sh", "-ec", script).CombinedOutput()
	if err != nil {
		s.t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return string(out)
}

// replica returns a site that shares this one's peers, and has ports of its own for another proxy.
func (s *site) replica() *site {
	r := *s
	r.access, r.core, r.admin, r.proxy = rig.Port(), rig.Port(), rig.Port(), nil
	return &r
}

// listen starts a scenario that waits for requests.
func (s *site) listen(scenario, address string, port int, options ...string) sipp {
	s.t.Helper()
	p, protocol := s.startSIPp(scenario, address, port, options...), "udp"
	if slices.Contains(options, "t1") {
		protocol = "tcp"
	}
	s.until(scenario+" listening", func() bool { return p.Bound(protocol, port) })
	return p
}

// run plays a scenario once against a listener of the proxy, and requires it to pass.
func (s *site) run(scenario, address string, port, listener int, options ...string) sipp {
	s.t.Helper()
	target := rig.Local(listener)
	if strings.Contains(address, ":") {
		target = "[::1]:" + strconv.Itoa(listener)
	}
	p := s.startSIPp(scenario, address, port, append(append([]string{"-m", "1"}, options...), target)...)
	s.check(p.Wait(rig.Patience))
	return p
}

// phone plays a phone's scenario, and returns the port that it used.
func (s *site) phone(scenario, address string, options ...string) int {
	s.t.Helper()
	port := rig.Port()
	s.run(scenario, address, port, s.access, options...)
	return port
}

// callBack has the PSAP call an identity, and a phone answer at the address.
func (s *site) callBack(identity, address string, port int, phoneOptions ...string) {
	s.t.Helper()
	phone := s.listen("phone", address, port, append(phoneOptions, "-m", "1")...)
	s.run("callback", "127.0.0.1", rig.Port(), s.core, "-s", identity)
	s.check(phone.Wait(rig.Patience))
}

func (s *site) callBackRefused(status, identity, from string) {
	s.t.Helper()
	if got := s.run("callback-refused", from, rig.Port(), s.core, "-s", identity).line(0); got != status {
		s.t.Errorf("the callback got %s, want %s", got, status)
	}
}

// line waits for a line of the scenario's log.
func (p sipp) line(n int) string {
	p.site.t.Helper()
	var lines []string
	p.site.until(fmt.Sprint("line ", n, " of ", p.Name), func() bool {
		data, _ := os.ReadFile(p.log)
		lines = strings.Split(string(data), "\n")
		return len(lines) > n+1
	})
	return lines[n]
}

func (p sipp) wantLine(n int, want string) {
	p.site.t.Helper()
	if got := p.line(n); got != want {
		p.site.t.Errorf("%s logged %q, want %q", p.Name, got, want)
	}
}

// temporary returns the temporary identity in a line that ecscf.xml logged.
func (p sipp) temporary(n int) string {
	p.site.t.Helper()
	id := strings.Trim(strings.Fields(p.line(n))[1], "<>")
	if !strings.HasPrefix(id, "sip:sos") || !strings.HasSuffix(id, "@pcscf.test") {
		p.site.t.Fatalf("%s is not a temporary identity", id)
	}
	return id
}
