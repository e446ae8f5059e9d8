package rig

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// Release is a released commit, unpacked and built.
type Release struct{ Name, Source, Binary string }

// Releases builds those of test/releases.txt in the checkout at root. Under sudo there
// may be neither Go nor the right to use git, so test/run passes them in TEST_RELEASES.
func Releases(root string) ([]Release, error) {
	directories := os.Getenv("TEST_RELEASES")
	if directories == "" {
		var complaints strings.Builder
		build := exec.Command(filepath.Join(root, "test", "build-releases"))
		build.Stderr = &complaints
		output, err := build.Output()
		if err != nil {
			return nil, fmt.Errorf("building the releases: %w\n%s", err, &complaints)
		}
		directories = strings.TrimSpace(string(output))
	}
	var releases []Release
	for _, dir := range filepath.SplitList(directories) {
		releases = append(releases, Release{Name: filepath.Base(dir), Source: dir, Binary: filepath.Join(dir, "pcscf")})
	}
	return releases, nil
}
