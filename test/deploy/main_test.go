package deploy

import (
	"bytes"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

var (
	binary = os.Getenv("TEST_BINARY")
	helm   = os.Getenv("TEST_HELM")
)

func TestMain(m *testing.M) {
	if binary == "" || helm == "" {
		log.Fatal("start these tests with test/deploy/run")
	}
	if err := os.Chdir("../.."); err != nil {
		log.Fatal(err)
	}
	m.Run()
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func want[T comparable](t *testing.T, what string, got, wanted T) {
	t.Helper()
	if got != wanted {
		t.Errorf("%s is %v, want %v", what, got, wanted)
	}
}

func wantIn(t *testing.T, text, part string) {
	t.Helper()
	if !strings.Contains(text, part) {
		t.Errorf("%q is missing from:\n%s", part, text)
	}
}

func read(path string) string { return string(must(os.ReadFile(path))) }

func write(t *testing.T, path, content string) string {
	t.Helper()
	check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	check(t, os.WriteFile(path, []byte(content), 0o644))
	return path
}

// try returns a command's standard output, or an error that holds all it printed.
func try(argv ...string) (string, error) {
	var stdout, stderr bytes.Buffer
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); err != nil {
		return "", fmt.Errorf("%s: %w\n%s%s", strings.Join(argv, " "), err, &stdout, &stderr)
	}
	return strings.TrimSpace(stdout.String()), nil
}

func run(t *testing.T, argv ...string) string {
	t.Helper()
	out, err := try(argv...)
	check(t, err)
	return out
}

// checkConfiguration requires that pcscf check accepts a file, and knows every PCSCF_ variable.
func checkConfiguration(t *testing.T, path string, environment ...string) {
	t.Helper()
	cmd := exec.Command(binary, "check", "--config", path)
	cmd.Env = append([]string{}, environment...) // not nil, which would inherit
	out, err := cmd.CombinedOutput()
	if err != nil || bytes.Contains(out, []byte("PCSCF_")) {
		t.Errorf("pcscf check with %q: %v\n%s", environment, err, out)
	}
}

// configOf returns the file that the arguments of pcscf serve name.
func configOf(t *testing.T, args []string) string {
	t.Helper()
	if len(args) != 3 || args[0] != "serve" || args[1] != "--config" {
		t.Fatalf("the arguments are %q, want serve --config FILE", args)
	}
	return args[2]
}

func wantError(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil {
		t.Fatalf("it succeeded, want an error with %q", part)
	}
	_, printed, _ := strings.Cut(err.Error(), "\n") // without the command line, which may hold the part too
	wantIn(t, printed, part)
}
