package deploy

import (
	"crypto/x509"
	"debug/elf"
	"encoding/json"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"
)

const caRoots = "/etc/ssl/certs/ca-certificates.crt"

// buildah runs its namesake on a store of the test's own.
type buildah struct {
	t   *testing.T
	dir string
}

func (b buildah) run(args ...string) string {
	b.t.Helper()
	return run(b.t, append([]string{"buildah", "--storage-driver", "vfs", "--root", b.dir + "/store", "--runroot", b.dir + "/run"}, args...)...)
}

// makeBuilder stands in for the golang image, so that no registry is needed. It returns
// the flags that lend it this machine's Go and caches, so that no network is either.
func (b buildah) makeBuilder() (flags []string) {
	container := b.run("from", "scratch")
	root := b.run("mount", container)
	programs := []string{"/bin/sh", "/bin/mkdir"}
	libraries := captures(`(/\S+) \(`, run(b.t, append([]string{"ldd"}, programs...)...))
	for _, file := range slices.Concat(programs, libraries, []string{caRoots}) {
		check(b.t, os.Chmod(write(b.t, root+file, read(file)), 0o755))
	}
	check(b.t, os.Mkdir(root+"/tmp", 0o777))
	b.run("config", "--env", "PATH=/goroot/bin:/bin", "--env", "GOROOT=/goroot", "--env", "GOMODCACHE=/modules",
		"--env", "GOCACHE=/cache", "--env", "GOPROXY=off", "--env", "GOTOOLCHAIN=local", container)
	b.run("commit", "--quiet", container, "localhost/builder")

	run(b.t, "go", "mod", "download")
	flags = []string{"--build-arg", "BUILDER=localhost/builder"}
	for name, mount := range map[string]string{"GOROOT": ":/goroot:ro", "GOMODCACHE": ":/modules:ro", "GOCACHE": ":/cache"} {
		flags = append(flags, "--volume", run(b.t, "go", "env", name)+mount)
	}
	return flags
}

func TestImageRunsTheDemoAsItsUserOnAReadOnlyRoot(t *testing.T) {
	t.Parallel()
	b := buildah{t, t.TempDir()}
	b.run(slices.Concat([]string{"bud", "--isolation", "chroot", "--pull-never", "--build-arg", "VERSION=v9.8.7", "--tag", "localhost/pcscf"}, b.makeBuilder(), []string{"."})...)

	var image struct {
		OCIv1 struct {
			Config struct {
				User            string
				Entrypoint, Cmd []string
			}
		}
	}
	check(t, json.Unmarshal([]byte(b.run("inspect", "--type", "image", "localhost/pcscf")), &image))
	config := image.OCIv1.Config
	want(t, "the user", config.User, "65532:65532")
	want(t, "the configuration", configOf(t, config.Cmd), "/etc/pcscf/pcscf.yaml")

	container := b.run("from", "--pull-never", "localhost/pcscf")
	root := b.run("mount", container)
	size := sizeOf(t, root)
	if t.Logf("the image holds %.1f MB", float64(size)/1e6); size >= 30e6 {
		t.Error("that is 30 MB or more")
	}
	wantStatic(t, root+config.Entrypoint[0], runtime.GOARCH)
	want(t, "having CA roots", x509.NewCertPool().AppendCertsFromPEM([]byte(read(root+caRoots))), true)
	want(t, "the owner of the records' directory", run(t, "stat", "-c", "%u:%g", root+"/var/lib/pcscf"), config.User)

	// buildah run has no read-only root, so the mount is made here, in a namespace of its own.
	const readOnly = `mount --bind "$0" "$0" && mount -o remount,bind,ro "$0" && exec "$@"`
	wantIn(t, run(t, "unshare", "--mount", "sh", "-c", readOnly, root, "chroot", "--userspec", config.User, root, config.Entrypoint[0], "demo"), "stories passed")
	// By name, as kubectl exec would.
	wantIn(t, b.run("run", "--isolation", "chroot", container, "pcscf", "version"), "pcscf v9.8.7 ")
}

func sizeOf(t *testing.T, dir string) (size int64) {
	t.Helper()
	check(t, filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil {
			size += info.Size()
		}
		return err
	}))
	return size
}

func wantStatic(t *testing.T, path, arch string) {
	t.Helper()
	file, err := elf.Open(path)
	check(t, err)
	defer file.Close()
	want(t, "the machine", file.Machine, map[string]elf.Machine{"amd64": elf.EM_X86_64, "arm64": elf.EM_AARCH64}[arch])
	want(t, "needing a loader", slices.ContainsFunc(file.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP }), false)
}
