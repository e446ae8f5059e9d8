//go:build peers

package compat

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

func TestConfigurationKeysAreKept(t *testing.T) {
	t.Parallel()
	list := func(t *testing.T, r rig.Release) []string { return keys(t, r.Binary) }
	wantKept(t, list, "node.domain", "access.tls.cert", "emergency.numbers", "log.identities")
}

// Given a key that is like none of its own, pcscf check lists those of the section.
const strangeKey = "zzzzzzzzzzzz"

var keysHere = regexp.MustCompile(`(\S*)` + strangeKey + `: unknown key; the keys here are (.*)`)

// keys lists the keys at every depth. Each round puts the strange key below all that are known.
func keys(t *testing.T, binary string) (known []string) {
	t.Helper()
	file := filepath.Join(t.TempDir(), "pcscf.yaml")
	for {
		check(t, os.WriteFile(file, must(yaml.Marshal(withStrangeKeys(known))), 0o600))
		complaints, _ := exec.Command(binary, "check", "--config", file).CombinedOutput() // it is meant to fail
		var found []string
		for _, section := range keysHere.FindAllStringSubmatch(string(complaints), -1) {
			for name := range strings.SplitSeq(section[2], ", ") {
				found = append(found, section[1]+name)
			}
		}
		if len(found) <= len(known) {
			return known
		}
		known = found
	}
}

func withStrangeKeys(keys []string) map[string]any {
	root := map[string]any{strangeKey: 1}
	for _, key := range keys {
		section := root
		for name := range strings.SplitSeq(key, ".") {
			if section[name] == nil {
				section[name] = map[string]any{strangeKey: 1}
			}
			section = section[name].(map[string]any)
		}
	}
	return root
}
