//go:build peers

package test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

// Each function here runs the calling test again somewhere else. It reports
// true in that run, and false in this one, once the other has passed.

func relocated() bool { return os.Getenv("TEST_RELOCATED") != "" }

func rerun(t *testing.T, testBinary, binary string) string {
	return fmt.Sprintf("cd '%s' && TEST_RELOCATED=1 TEST_BINARY='%s' TEST_PLAIN_BUILDS='%s' '%s' -test.v -test.run '^%s$' -long=%v",
		must(os.Getwd()), binary, plainBuilds, testBinary, t.Name(), *long)
}

func requirePass(s *site, p *rig.Process) {
	s.t.Helper()
	err := p.Wait(30 * time.Minute)
	for _, figure := range regexp.MustCompile(`figure: .*`).FindAllString(p.Output(), -1) {
		s.t.Log(figure)
	}
	if !strings.Contains(p.Output(), "--- PASS: "+s.t.Name()+" ") {
		s.t.Fatalf("%v\n%s", err, p.Output())
	}
}

// freeDiameter will not start without an address beyond loopback. This one leads nowhere.
const networkScript = "ip link set lo up; ip link add stub type veth; ip address add 192.0.2.1/32 dev stub; ip link set stub up\n"

// inOwnNetwork is a network namespace with no way out, for peers that bind every address.
func inOwnNetwork(t *testing.T) bool {
	if relocated() {
		return true
	}
	s := newSite(t)
	requirePass(s, must(s.Start("namespace", "unshare", "--net", "sh", "-ec", networkScript+rerun(t, must(os.Executable()), binary))))
	return false
}

const initScript = `#!/bin/sh
export PATH=/usr/sbin:/usr/bin:/sbin:/bin HOME=/run TMPDIR=/run
mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t tmpfs run /run
mkdir -p /run/m/lib; ln -s /usr/lib/uml/modules /run/m/lib/modules
printf '#!/bin/sh\nexec /sbin/modprobe -d /run/m "$@"\n' >/run/modprobe
chmod +x /run/modprobe; echo /run/modprobe >/proc/sys/kernel/modprobe
/run/modprobe ipv6
` + networkScript + `%s
echo o >/proc/sysrq-trigger; sleep 10
`

// inOwnKernel is User-Mode Linux, which has SCTP and ESP whatever the host has, and no
// way out. The race detector does not run in it, so it needs plain builds.
// Each of its system calls waits for the host's scheduler, so its tests must not run in parallel with others.
func inOwnKernel(t *testing.T) bool {
	if relocated() {
		return true
	}
	s := newSite(t)
	script := must(s.Write("init", fmt.Sprintf(initScript, rerun(t, filepath.Join(plainBuilds, "test.test"), plainBinary()))))
	s.check(os.Chmod(script, 0o700))
	requirePass(s, must(s.Start("kernel", "linux.uml", "mem=1G", "root=/dev/root", "rootfstype=hostfs", "rootflags=/", "ro",
		"init="+script, "uml_dir="+s.Dir, "con=null", "con0=null,fd:1", "quiet")))
	return false
}
