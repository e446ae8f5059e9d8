//go:build cluster

package cluster

import (
	"context"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// patience is long, since the guests are emulated.
const patience = 5 * time.Minute

var labDir, firstRelease = os.Getenv("LAB"), os.Getenv("FIRST_RELEASE")

func TestMain(m *testing.M) {
	if labDir == "" || firstRelease == "" {
		log.Fatal("start these tests with test/cluster/run")
	}
	m.Run()
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// try returns all that a command printed.
func try(input string, argv ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 3*patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	cmd.Stdin = strings.NewReader(input)
	out, err := cmd.CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%s: %w\n%s", strings.Join(argv, " "), err, out)
	}
	return strings.TrimSpace(string(out)), err
}

func feed(t *testing.T, input string, argv ...string) string {
	t.Helper()
	out, err := try(input, argv...)
	if err != nil {
		t.Fatal(err)
	}
	return out
}

func run(t *testing.T, argv ...string) string {
	t.Helper()
	return feed(t, "", argv...)
}

// fails requires that a command fails, and returns what it printed.
func fails(t *testing.T, input string, argv ...string) string {
	t.Helper()
	out, err := try(input, argv...)
	if err == nil {
		t.Errorf("%s has succeeded:\n%s", strings.Join(argv, " "), out)
	}
	return out
}

func wantIn(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

func until(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(time.Second) {
		if time.Now().After(deadline) {
			t.Fatal("no end of waiting for: ", what)
		}
	}
}

func read(path string) string { return string(must(os.ReadFile(path))) }

func write(path, content string) string {
	must(0, os.MkdirAll(filepath.Dir(path), 0o755))
	must(0, os.WriteFile(path, []byte(content), 0o644))
	return path
}

// edited replaces texts, each of which must be there.
func edited(text string, pairs ...string) string {
	for i := 0; i < len(pairs); i += 2 {
		if !strings.Contains(text, pairs[i]) {
			panic("there is no " + pairs[i])
		}
		text = strings.ReplaceAll(text, pairs[i], pairs[i+1])
	}
	return text
}
