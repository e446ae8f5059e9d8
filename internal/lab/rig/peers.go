package rig

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
)

var lastPort = func() (n *atomic.Int32) {
	n = new(atomic.Int32)
	n.Store(rand.Int32N(20000))
	return n
}()

// Port returns a port that, like the three after it, is free for UDP and TCP.
// It lies below the ephemeral range, so no outgoing connection takes it meanwhile.
func Port() int {
next:
	for {
		base := 10000 + int(lastPort.Add(4))%20000
		for port := base; port < base+4; port++ {
			if Bound("udp", port) || Bound("tcp", port) {
				continue next
			}
		}
		return base
	}
}

// Bound reports whether any socket has the local port.
func Bound(protocol string, port int) bool { return boundFor("self", protocol, port) }

// Bound is for the process's own network namespace.
func (p *Process) Bound(protocol string, port int) bool {
	return boundFor(strconv.Itoa(p.cmd.Process.Pid), protocol, port)
}

func boundFor(process, protocol string, port int) bool {
	for _, family := range []string{"", "6"} {
		table, _ := os.ReadFile("/proc/" + process + "/net/" + protocol + family)
		for line := range strings.Lines(string(table)) {
			if fields := strings.Fields(line); len(fields) > 1 && strings.HasSuffix(fields[1], fmt.Sprintf(":%04X", port)) {
				return true
			}
		}
	}
	return false
}

// Local returns 127.0.0.1:port.
func Local(port int) string { return net.JoinHostPort("127.0.0.1", strconv.Itoa(port)) }

// Build compiles pcscf into dir, and returns the binary's path.
func Build(dir string, flags ...string) (string, error) {
	binary := filepath.Join(dir, "pcscf")
	args := append(append([]string{"build", "-o", binary}, flags...), "github.com/pcscf/pcscf/cmd/pcscf")
	if output, err := exec.Command("go", args...).CombinedOutput(); err != nil {
		return "", fmt.Errorf("building pcscf: %w\n%s", err, output)
	}
	return binary, nil
}

// StartAndAwait starts a program, and waits for it to print that it is ready.
func (r *Rig) StartAndAwait(name, ready string, argv ...string) (*Process, error) {
	p, err := r.Start(name, argv...)
	if err == nil {
		_, err = p.Await(ready)
	}
	return p, err
}

// RedisReady is what redis-server prints once it serves.
const RedisReady = "Ready to accept connections"

// RedisCommand returns the command line of an empty Redis that stores nothing on disk.
func RedisCommand(port int, options ...string) []string {
	return append([]string{"redis-server", "--port", strconv.Itoa(port), "--bind", "127.0.0.1", "--save", "", "--appendonly", "no"}, options...)
}

// SIPpCommand returns the start of a SIPp command line. It keeps SIPp's side ports on loopback, and apart.
func SIPpCommand(scenario, address string, port int, options ...string) []string {
	return append([]string{
		"sipp", "-sf", scenario, "-i", address, "-p", strconv.Itoa(port), "-nostdin", "-buff_size", "4194304",
		"-mi", address, "-mp", strconv.Itoa(Port()), "-ci", "127.0.0.1", "-cp", strconv.Itoa(Port()),
	}, options...)
}

// Phones returns a SIPp injection file with this many loopback addresses, and the options that give each call the next one as [field0].
func Phones(n int, file string) (content string, options []string) {
	lines := []string{"SEQUENTIAL"}
	for i := range n {
		lines = append(lines, fmt.Sprintf("127.1.%d.%d;", i/250, 1+i%250))
	}
	return strings.Join(lines, "\n") + "\n", []string{"-t", "ui", "-inf", file, "-ip_field", "0", "-max_socket", strconv.Itoa(n + 50)}
}

// Completed returns the number of successful calls in SIPp's last screen, or -1.
func (p *Process) Completed() int {
	counts := regexp.MustCompile(`Successful call +\| +\d+ +\| +(\d+)`).FindAllStringSubmatch(p.Output(), -1)
	if counts == nil {
		return -1
	}
	n, _ := strconv.Atoi(counts[len(counts)-1][1])
	return n
}

// ResponseTimes returns, in order of size, the times that SIPp's -trace_rtt wrote for this process.
func (p *Process) ResponseTimes() (times []time.Duration) {
	paths, _ := filepath.Glob(fmt.Sprintf("%s/*_%d_rtt.csv", p.cmd.Dir, p.cmd.Process.Pid))
	for _, path := range paths {
		data, _ := os.ReadFile(path)
		for line := range strings.Lines(string(data)) {
			if fields := strings.Split(line, ";"); len(fields) > 1 {
				if ms, err := strconv.ParseFloat(fields[1], 64); err == nil {
					times = append(times, time.Duration(ms*float64(time.Millisecond)))
				}
			}
		}
	}
	slices.Sort(times)
	return times
}

// Get returns the status and body of a URL; the status is zero if there is no answer.
func Get(url string) (int, string) {
	res, err := (&http.Client{Timeout: Patience, Transport: &http.Transport{DisableKeepAlives: true}}).Get(url)
	if err != nil {
		return 0, err.Error()
	}
	defer res.Body.Close()
	body, _ := io.ReadAll(res.Body)
	return res.StatusCode, string(body)
}

// Series sums the samples of a Prometheus page whose name is this and whose labels include each of these.
func Series(page, name string, labels ...string) (sum float64) {
next:
	for line := range strings.Lines(page) {
		rest, ok := strings.CutPrefix(strings.TrimSpace(line), name)
		if !ok || rest == "" || rest[0] != ' ' && rest[0] != '{' {
			continue
		}
		for _, label := range labels {
			if !strings.Contains(rest, label) {
				continue next
			}
		}
		value, _ := strconv.ParseFloat(rest[strings.LastIndexByte(rest, ' ')+1:], 64)
		sum += value
	}
	return sum
}
