//go:build peers

package compat

import (
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

func TestCommandsAndFlagsAreKept(t *testing.T) {
	t.Parallel()
	list := func(t *testing.T, r rig.Release) []string { return commands(t, r.Binary) }
	wantKept(t, list, "pcscf version", "pcscf serve -c VALUE", "pcscf serve --config VALUE", "pcscf lab pcrf --tbcd")
}

var (
	commandSection = regexp.MustCompile(`(?m)^.*Commands:\n(  .*\n)+`)
	commandLine    = regexp.MustCompile(`(?m)^  (\S+)`)
	flagLine       = regexp.MustCompile(`(?m)^  (?:(-\w), |    )(--[\w-]+)( \S)?`)
)

// commands lists a command, its flags and the commands below it, as its help gives them.
func commands(t *testing.T, binary string, path ...string) []string {
	t.Helper()
	help, err := exec.Command(binary, append([]string{"help"}, path...)...).Output()
	check(t, err)
	command := strings.Join(append([]string{"pcscf"}, path...), " ")
	all := []string{command}
	for _, flag := range flagLine.FindAllStringSubmatch(string(help), -1) {
		short, long, value := flag[1], flag[2], ""
		if flag[3] != "" {
			value = " VALUE"
		}
		all = append(all, command+" "+long+value)
		if short != "" {
			all = append(all, command+" "+short+value)
		}
	}
	for _, section := range commandSection.FindAllString(string(help), -1) {
		for _, below := range commandLine.FindAllStringSubmatch(section, -1) {
			all = append(all, commands(t, binary, slices.Concat(path, below[1:])...)...)
		}
	}
	return all
}
