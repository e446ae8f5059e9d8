// Package rig starts the real programs that the end-to-end tests and the
// benchmark run against. It is no part of the product.
package rig

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"
)

// Patience bounds every wait. It is far above what anything needs, so that only a fault reaches it.
const Patience = 60 * time.Second

// Rig is a directory and the processes that work in it.
type Rig struct {
	Dir string

	mu        sync.Mutex
	processes []*Process
}

// Process is a running program, in a process group of its own.
type Process struct {
	Name string
	cmd  *exec.Cmd
	log  string
	done chan struct{}
	err  error
}

// Start runs a program. Its output goes to a file in the rig's directory.
func (r *Rig) Start(name string, argv ...string) (*Process, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	p := &Process{
		Name: name, cmd: exec.Command(argv[0], argv[1:]...), done: make(chan struct{}),
		log: filepath.Join(r.Dir, fmt.Sprintf("%02d-%s.log", len(r.processes), name)),
	}
	out, err := os.Create(p.log)
	if err != nil {
		return nil, err
	}
	defer out.Close()
	p.cmd.Dir, p.cmd.Stdout, p.cmd.Stderr, p.cmd.SysProcAttr = r.Dir, out, out, processAttributes()
	if err := p.cmd.Start(); err != nil {
		return nil, fmt.Errorf("%w (./test/run installs what the tests need)", err)
	}
	go func() {
		p.err = p.cmd.Wait()
		close(p.done)
	}()
	r.processes = append(r.processes, p)
	return p, nil
}

// Write puts a file in the rig's directory, and returns its path.
func (r *Rig) Write(name, content string) (string, error) {
	path := filepath.Join(r.Dir, name)
	return path, os.WriteFile(path, []byte(content), 0o600)
}

// Close kills what still runs.
func (r *Rig) Close() {
	for _, p := range slices.Backward(r.processes) {
		p.Kill()
	}
}

// Logs returns the end of each process's output.
func (r *Rig) Logs() string {
	var all strings.Builder
	for _, p := range r.processes {
		fmt.Fprintf(&all, "--- %s\n%s\n", p.Name, p.tail())
	}
	return all.String()
}

// Output returns what the process has printed so far.
func (p *Process) Output() string {
	data, _ := os.ReadFile(p.log)
	return string(data)
}

func (p *Process) tail() string {
	output := p.Output()
	return output[max(0, len(output)-4000):]
}

// Running reports whether the process has yet to exit.
func (p *Process) Running() bool {
	select {
	case <-p.done:
		return false
	default:
		return true
	}
}

// Await waits for output that matches, and returns the match and its groups.
func (p *Process) Await(pattern string) (match []string, err error) {
	re := regexp.MustCompile(pattern)
	_ = Until(func() bool {
		running := p.Running()
		match = re.FindStringSubmatch(p.Output())
		return match != nil || !running
	})
	if match == nil {
		return nil, fmt.Errorf("%s never printed %q:\n%s", p.Name, pattern, p.tail())
	}
	return match, nil
}

// Wait waits for the process to exit, for at most limit, and returns an error unless it succeeded.
func (p *Process) Wait(limit time.Duration) error {
	select {
	case <-p.done:
	case <-time.After(limit):
		p.Kill()
		return fmt.Errorf("%s did not exit within %v:\n%s", p.Name, limit, p.tail())
	}
	if p.err != nil {
		return fmt.Errorf("%s: %w:\n%s", p.Name, p.err, p.tail())
	}
	return nil
}

// PID returns the process's id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Signal signals the process, if it still runs.
func (p *Process) Signal(signal syscall.Signal) { _ = p.cmd.Process.Signal(signal) }

// Stop asks the process to exit, and waits for it.
func (p *Process) Stop() error {
	p.Signal(syscall.SIGTERM)
	return p.Wait(Patience)
}

// Kill ends the process and its children at once.
func (p *Process) Kill() {
	if p.Running() {
		_ = syscall.Kill(-p.cmd.Process.Pid, syscall.SIGKILL)
	}
	<-p.done
}

// Until polls for a state that another process brings about. It slows down, so as not to starve that process.
func Until(reached func() bool) error {
	for start := time.Now(); !reached(); time.Sleep(10*time.Millisecond + time.Since(start)/20) {
		if time.Since(start) > Patience {
			return errors.New("it did not happen within " + Patience.String())
		}
	}
	return nil
}
