//go:build peers

package test

import (
	"syscall"
	"testing"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

func TestUpgradeRollsUnderLoad(t *testing.T) {
	all := releases(t) // here, since building them may need the network
	if !inOwnNetwork(t) {
		return
	}
	for _, release := range all {
		t.Run(release.Name, func(t *testing.T) { roll(t, release) })
	}
}

// roll replaces a release by today's binary, while some calls stay up throughout and others come and go.
func roll(t *testing.T, release rig.Release) {
	const heldCalls, rate = 100, 50
	current := loadSite(t)
	current.startRedis()
	current.startOpenPCRF()
	current.listen(current.followingVia("ecscf"), "127.0.0.1", current.ecscf)
	old := current.replica()
	old.binary = release.Binary
	v := &service{[...]*site{old, current}, "127.0.0.100:5060"}
	v.start(0)
	v.pointAt(0)

	held := old.startLoad("call-held", usualRate, heldCalls, heldCalls, v.access, "-recv_timeout", "300s")
	held.line(heldCalls - 1)
	passing := old.startLoad("call", rate, 300*rate, 200, v.access, "-d", "500") // until it is told to stop
	old.untilCalls(heldCalls + rate)

	v.start(1)
	v.pointAt(1)
	old.check(old.proxy.Stop())
	current.untilCalls(rate)

	for n := range heldCalls {
		held.cue(n, held.port)
	}
	current.check(held.Wait(rig.Patience)) // SIPp fails if a call did
	passing.Signal(syscall.SIGUSR1)        // it places no more calls
	current.check(passing.Wait(rig.Patience))
	current.wantSessions(0)
	current.figure("%d calls held across the roll and %d passing, none lost, no Rx session left", heldCalls, passing.Completed())
}
