package deploy

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"
)

func TestSystemdUnitIsValidAndConfined(t *testing.T) {
	t.Parallel()
	for name, dropIn := range map[string]string{"plain": "", "IPsec": read("deploy/systemd/ipsec.conf"), "TLS": read("deploy/systemd/tls.conf")} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			// systemd-analyze wants the program to exist.
			text := strings.NewReplacer("/usr/local/bin/pcscf", binary, "/var/lib/pcscf", dir).Replace(read("deploy/systemd/pcscf.service"))
			unit := write(t, dir+"/pcscf.service", text)
			write(t, unit+".d/ipsec.conf", dropIn)

			// An unknown setting is only a warning, with exit status 0.
			if out, err := exec.Command("systemd-analyze", "verify", "--recursive-errors=no", unit).CombinedOutput(); err != nil || strings.Contains(string(out), dir) {
				t.Errorf("systemd-analyze verify: %v\n%s", err, out)
			}
			run(t, "systemd-analyze", "security", "--offline=true", "--threshold=20", unit) // an exposure of 2.0 out of 10

			// A command of its own would not see the service's credentials.
			want(t, "the reload", fmt.Sprint(captures(`(?m)^ExecReload=\S+ (\S+)`, text)), "[reload]")
			checkConfiguration(t, "deploy/pcscf.yaml", captures(`(?m)^Environment=(.*)$`, text+dropIn)...)
		})
	}
}
