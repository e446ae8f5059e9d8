package deploy

import (
	"path/filepath"
	"runtime"
	"testing"
)

func TestReleaseArchivesMatchTheirChecksums(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	run(t, "deploy/release", "v9.8.7", dir)
	verified := run(t, "env", "-C", dir, "LC_ALL=C", "sha256sum", "--check", "--strict", "SHA256SUMS")
	for _, arch := range []string{"amd64", "arm64"} {
		name := "pcscf-v9.8.7-linux-" + arch
		wantIn(t, verified, name+".tar.gz: OK")
		run(t, "tar", "-C", dir, "-xf", filepath.Join(dir, name+".tar.gz"))
		program := filepath.Join(dir, name, "pcscf")
		wantStatic(t, program, arch)
		checkConfiguration(t, filepath.Join(dir, name, "deploy/pcscf.yaml"))
		if arch == runtime.GOARCH {
			wantIn(t, run(t, program, "version"), "pcscf v9.8.7 ")
		}
	}
}

func TestReleaseRefusesAVersionThatIsNoFileName(t *testing.T) {
	t.Parallel()
	_, err := try("deploy/release", "v1 final", t.TempDir())
	wantError(t, err, "usage:")
}
