//go:build peers

package compat

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

const module = "github.com/pcscf/pcscf"

var (
	today    rig.Release
	releases []rig.Release
)

func TestMain(m *testing.M) {
	var err error
	releases, err = rig.Releases("../..")
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	dir := must(os.MkdirTemp("", "pcscf-compat"))
	defer os.RemoveAll(dir)
	today = rig.Release{Name: "today", Source: must(filepath.Abs("../..")), Binary: must(rig.Build(dir))}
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

// wantKept requires today's list to have all of each release's. The samples
// show that a release's list was understood, since an empty one would pass.
func wantKept(t *testing.T, list func(*testing.T, rig.Release) []string, samples ...string) {
	t.Helper()
	current := list(t, today)
	for _, release := range releases {
		released := list(t, release)
		t.Logf("release %s has %d", release.Name, len(released))
		for _, sample := range missing(samples, released) {
			t.Errorf("%q was not found in release %s, so its list is incomplete: %q", sample, release.Name, released)
		}
		for _, item := range missing(released, current) {
			t.Errorf("release %s has this, and today's code does not: %s", release.Name, item)
		}
	}
}

func missing(wanted, present []string) (gone []string) {
	for _, item := range wanted {
		if !slices.Contains(present, item) {
			gone = append(gone, item)
		}
	}
	return gone
}

func TestOnlyRemovalsAreMissing(t *testing.T) {
	got := missing([]string{"kept", "removed", "extended"}, []string{"added", "extended further", "kept"})
	if !slices.Equal(got, []string{"removed", "extended"}) {
		t.Errorf("missing are %q", got)
	}
}
