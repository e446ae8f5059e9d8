package main

import (
	"embed"
	"errors"
	"fmt"
	"os"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/rig"
)

//go:embed phone.xml ecscf.xml kamailio.cfg
var files embed.FS

type result struct {
	cpu    time.Duration // for each call
	memory int           // at the end of the load
	failed int
}

// run is one measurement.
type run struct {
	settings
	*rig.Rig
	access, ecscf int // ports
	// verify, if set, checks afterwards that the proxy did all that it is credited with.
	verify func(completed int) error
}

// The proxy has the last CPU to itself, and everything else has the others.
func onProxyCPU(argv ...string) []string {
	return append([]string{"taskset", "-c", strconv.Itoa(runtime.NumCPU() - 1)}, argv...)
}

func onOtherCPUs(argv ...string) []string {
	return append([]string{"taskset", "-c", "0-" + strconv.Itoa(max(0, runtime.NumCPU()-2))}, argv...)
}

func measure(s settings, sub subject, dir string) (res result, err error) {
	r := &run{settings: s, Rig: &rig.Rig{Dir: dir}, access: rig.Port(), ecscf: rig.Port()}
	defer r.Close()
	if err := r.writeFiles(); err != nil {
		return res, err
	}
	if _, err := r.Start("ecscf", onOtherCPUs(rig.SIPpCommand("ecscf.xml", "127.0.0.1", r.ecscf)...)...); err != nil {
		return res, err
	}
	proxy, err := sub.start(r)
	if err != nil {
		return res, err
	}
	if err := rig.Until(func() bool { return rig.Bound("udp", r.ecscf) && rig.Bound("udp", r.access) || !proxy.Running() }); err != nil || !proxy.Running() {
		return res, fmt.Errorf("start-up failed:\n%s", r.Logs())
	}

	before := proxy.CPU()
	phones, err := r.Start("phones", onOtherCPUs(rig.SIPpCommand("phone.xml", "127.0.0.1", rig.Port(),
		"-t", "ui", "-inf", "phones.csv", "-ip_field", "0", "-max_socket", strconv.Itoa(s.phones+50), "-recv_timeout", "40s",
		"-r", strconv.Itoa(s.rate), "-m", strconv.Itoa(s.calls()), "-l", "1000000", rig.Local(r.access))...)...)
	if err != nil {
		return res, err
	}
	waitErr := phones.Wait(s.duration + 2*rig.Patience) // SIPp also fails if a call did
	res.cpu, res.memory = (proxy.CPU()-before)/time.Duration(s.calls()), proxy.Memory()
	counts := regexp.MustCompile(`Successful call +\| +\d+ +\| +(\d+)`).FindAllStringSubmatch(phones.Output(), -1)
	if counts == nil {
		return res, errors.Join(errors.New("SIPp gave no count of calls"), waitErr)
	}
	completed, _ := strconv.Atoi(counts[len(counts)-1][1])
	if res.failed = s.calls() - completed; r.verify != nil {
		err = r.verify(completed)
	}
	return res, err
}

func (r *run) writeFiles() error {
	phones := []string{"SEQUENTIAL"}
	for i := range r.phones {
		phones = append(phones, fmt.Sprintf("127.1.%d.%d;", i/250, 1+i%250))
	}
	_, err := r.Write("phones.csv", strings.Join(phones, "\n")+"\n")
	for _, name := range []string{"phone.xml", "ecscf.xml", "kamailio.cfg"} {
		content, _ := files.ReadFile(name)
		err = errors.Join(err, os.WriteFile(r.Dir+"/"+name, []byte(strings.ReplaceAll(string(content), "ECSCF_PORT", strconv.Itoa(r.ecscf))), 0o600))
	}
	return err
}
