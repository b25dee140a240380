package harness

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/pgtest"
)

// MemoryOf returns a figure of a process's status, such as VmRSS, in bytes.
func MemoryOf(t testing.TB, pid int, name string) float64 {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	Must(t, err)
	kilobytes, _ := strconv.ParseFloat(string(regexp.MustCompile(name + `:\s*(\d+)`).FindSubmatch(status)[1]), 64)
	return kilobytes * 1024
}

// Run runs pgsindi to its end, with more environment variables, and returns all that it printed.
func Run(env []string, args ...string) (output string, err error) {
	cmd := exec.Command(Binary, args...)
	cmd.Env = append(os.Environ(), env...)
	out, err := cmd.CombinedOutput()
	return string(out), err
}

// A Transcript collects the output of a running process.
type Transcript struct {
	mu   sync.Mutex
	text bytes.Buffer
}

// Write appends to the transcript.
func (t *Transcript) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.Write(p)
}

// String returns all that has been written so far.
func (t *Transcript) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.text.String()
}

// A Process is a running pgsindi.
type Process struct {
	t      testing.TB
	Cmd    *exec.Cmd
	Output Transcript
	exited chan struct{}
}

// Start runs pgsindi until the test ends. The test fails if the program logs a data race or a panic.
func Start(t testing.TB, env []string, args ...string) *Process {
	t.Helper()
	p := &Process{t: t, Cmd: exec.Command(Binary, args...), exited: make(chan struct{})}
	p.Cmd.Env = append(os.Environ(), env...)
	p.Cmd.Stdout, p.Cmd.Stderr = &p.Output, &p.Output
	if err := p.Cmd.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		_ = p.Cmd.Wait()
		close(p.exited)
	}()
	t.Cleanup(func() {
		p.Stop(syscall.SIGTERM)
		log := p.Output.String()
		if strings.Contains(log, "DATA RACE") || strings.Contains(log, "panic") || strings.Contains(log, "internal error") {
			t.Error("pgsindi logged a fault")
		}
		if t.Failed() {
			t.Logf("pgsindi's output:\n%s", log)
		}
	})
	return p
}

// Stop sends a signal, and returns the exit code.
func (p *Process) Stop(signal os.Signal) int {
	p.t.Helper()
	_ = p.Cmd.Process.Signal(signal)
	pgtest.Eventually(p.t, "pgsindi to exit", p.hasExited)
	return p.Cmd.ProcessState.ExitCode()
}

func (p *Process) hasExited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// Await returns the first match of a pattern in the output, once there is one.
func (p *Process) Await(pattern string) (match []string) {
	p.t.Helper()
	pgtest.Eventually(p.t, "output that matches "+pattern, func() bool {
		exited := p.hasExited()
		if match = regexp.MustCompile(pattern).FindStringSubmatch(p.Output.String()); match == nil && exited {
			p.t.Fatalf("pgsindi exited without output that matches %s", pattern)
		}
		return match != nil
	})
	return match
}
