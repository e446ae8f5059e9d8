package rig

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// family returns the process and its descendants.
func (p *Process) family() []int {
	pids := []int{p.cmd.Process.Pid}
	all, _ := filepath.Glob("/proc/[0-9]*/stat")
	for _, path := range all {
		var pid, parent, group int
		var state string
		stat, _ := os.ReadFile(path)
		_, _ = fmt.Sscan(string(stat), &pid)
		_, _ = fmt.Sscan(string(stat[strings.LastIndexByte(string(stat), ')')+1:]), &state, &parent, &group)
		if group == pids[0] && pid != pids[0] {
			pids = append(pids, pid)
		}
	}
	return pids
}

// CPU returns the user and system time of the process and its descendants.
func (p *Process) CPU() (total time.Duration) {
	const tick = 10 * time.Millisecond // USER_HZ
	for _, pid := range p.family() {
		stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
		if fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:])); len(fields) > 12 {
			user, _ := strconv.Atoi(fields[11])
			system, _ := strconv.Atoi(fields[12])
			total += time.Duration(user+system) * tick
		}
	}
	return total
}

// PeakMemory returns the most that the process has had resident, in bytes.
func (p *Process) PeakMemory() int {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid))
	var kilobytes int
	_, peak, _ := strings.Cut(string(status), "\nVmHWM:")
	_, _ = fmt.Sscan(peak, &kilobytes)
	return kilobytes << 10
}

// Memory returns their proportional set size, in bytes.
func (p *Process) Memory() (total int) {
	for _, pid := range p.family() {
		rollup, _ := os.ReadFile(fmt.Sprintf("/proc/%d/smaps_rollup", pid))
		var kilobytes int
		_, pss, _ := strings.Cut(string(rollup), "\nPss:")
		_, _ = fmt.Sscan(pss, &kilobytes)
		total += kilobytes << 10
	}
	return total
}
