//go:build peers

package test

import (
	"encoding/json"
	"fmt"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/pcscf/pcscf/internal/lab/rig"
	"github.com/pcscf/pcscf/internal/lab/testphone"
)

// testCall runs pcscf call against the site, requires an exit code, and returns what it printed.
func (s *site) testCall(code int, flags ...string) string {
	s.t.Helper()
	cmd := exec.CommandContext(s.t.Context(), binary, append([]string{"call", "--pcscf", "udp://" + rig.Local(s.access), "--hold", "0s"}, flags...)...)
	out, _ := cmd.CombinedOutput()
	if got := cmd.ProcessState.ExitCode(); got != code {
		s.t.Fatalf("pcscf call %v gave exit code %d, want %d:\n%s", flags, got, code, out)
	}
	return string(out)
}

func (s *site) wantIn(out string, parts ...string) {
	s.t.Helper()
	for _, part := range parts {
		if !strings.Contains(out, part) {
			s.t.Errorf("%q is missing from:\n%s", part, out)
		}
	}
}

func TestCallCommandIsAnswered(t *testing.T) {
	t.Parallel()
	s := fullSite(t)
	ecscf := s.listen("ecscf", "127.0.0.1", s.ecscf)
	s.wantIn(s.testCall(0, "--source", alice), "420 Bad Extension", "REGISTER sos, GIBA", "BYE", "Outcome       answered")
	ecscf.wantLine(0, "INVITE "+aliceIDs)

	var report testphone.Report
	out := s.testCall(0, "--pcscf", fmt.Sprint("tcp://[::1]:", s.access), "--anonymous", "--service", "sos.fire", "--json")
	if s.check(json.Unmarshal([]byte(out), &report)); report.Outcome != testphone.Answered || report.Timings.FinalResponse == 0 {
		t.Errorf("got %s", out)
	}
	s.testCall(9, "--source", bob, "--callback", "10ms")
	s.testCall(0, "--source", alice, "--number", "112", "--live")
	s.wantDecoded(fmt.Sprintf(`sip.Method == "INVITE" and udp.dstport == %d`, s.ecscf), "sip.r-uri",
		"urn:service:test.sos", "urn:service:test.sos.fire", "urn:service:sos")
}

func TestCallCommandTellsFailuresApart(t *testing.T) {
	t.Parallel()
	s := fullSite(t)
	s.listen("ecscf-unavailable", "127.0.0.1", s.ecscf)
	s.wantIn(s.testCall(1, "--number", "112"), "needs --live")
	s.wantIn(s.testCall(3, "--source", bob, "--anonymous"), "not believed")
	s.wantIn(s.testCall(4, "--source", alice, "--cs-attached"), "Next domain   CS (TS 23.167 table H.1, row E)")
	s.testCall(6, "--pcscf", "tcp://"+rig.Local(rig.Port()))
	s.wantIn(s.testCall(7, "--ims-emergency=false"), "nothing was sent", "row C")
}

func TestCallCommandLeavesNothingRinging(t *testing.T) {
	t.Parallel()
	s := fullSite(t)
	s.listen("ecscf-ringing", "127.0.0.1", s.ecscf)
	s.wantIn(s.testCall(5, "--source", alice, "--anonymous", "--timeout", "1s"), "CANCEL", "487 ", "and cancelled")
	s.wantSessions(0)

	phone := must(s.Start("call", binary, "call", "--pcscf", "udp://"+rig.Local(s.access), "--source", bob, "--anonymous", "--timeout", "1h"))
	s.wantSessions(1)
	phone.Signal(syscall.SIGINT)
	s.wantIn(fmt.Sprint(phone.Wait(rig.Patience)), "exit status 130")
	s.wantIn(phone.Output(), "CANCEL", "487 ", "interrupted")
	s.wantSessions(0)
}
