package localpg

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// watchdogScript cleans up for a parent that cannot, such as one that got
// SIGKILL. Each line of its input is a signal and a target for kill(1) that end
// the process now running in the sandbox, or is empty when there is none. The
// input ends when the parent does.
const watchdogScript = `
trap '' INT TERM HUP
signal= target=
while read -r first second; do signal=$first target=$second; done
if [ -n "$target" ] && kill -s "$signal" -- "$target"; then
	tries=0
	while [ "$tries" -lt 50 ] && kill -s 0 -- "$target"; do sleep 0.1; tries=$((tries + 1)); done
fi
rm -rf -- "$1"
`

// patience is how long a process has to obey a signal before it gets a harder one.
const patience = 10 * time.Second

// A sandbox is a temporary directory and the one process that runs in it.
// Neither outlives this program.
type sandbox struct {
	dir      string
	root     *os.Root            // dir, safe from links that the owner may plant in it
	owner    *syscall.Credential // who runs the process; nil for the current user
	watchdog *exec.Cmd
	lifeline io.WriteCloser // the watchdog's input
}

func newSandbox(ctx context.Context) (*sandbox, error) {
	parent, err := filepath.Abs(os.TempDir())
	if err != nil {
		return nil, fmt.Errorf("resolve TMPDIR: %w", err)
	}
	box := &sandbox{owner: unprivilegedUser()}
	// Root's TMPDIR is often private, and so out of the owner's reach.
	if box.owner != nil && box.command(ctx, "/bin/sh", "-c", `cd "$1"`, "sh", parent).Run() != nil {
		parent = "/tmp"
	}
	if box.dir, err = os.MkdirTemp(parent, "pgsindi-"); err != nil {
		return nil, fmt.Errorf("%w; set TMPDIR to a directory that you may write to", err)
	}
	if err := box.open(); err != nil {
		return nil, errors.Join(err, box.close())
	}
	return box, nil
}

// unprivilegedUser returns the user to run Postgres as when this program is
// root, which Postgres refuses to be, and nil otherwise.
func unprivilegedUser() *syscall.Credential {
	if os.Geteuid() != 0 {
		return nil
	}
	const nobody = 65534
	owner := &syscall.Credential{Uid: nobody, Gid: nobody}
	if account, err := user.Lookup("nobody"); err == nil {
		uid, uidErr := strconv.ParseInt(account.Uid, 10, 64)
		gid, gidErr := strconv.ParseInt(account.Gid, 10, 64)
		if uidErr == nil && gidErr == nil {
			owner.Uid, owner.Gid = uint32(uid), uint32(gid) // negative on macOS
		}
	}
	return owner
}

func (b *sandbox) open() (err error) {
	if err := b.startWatchdog(); err != nil {
		return err
	}
	if b.root, err = os.OpenRoot(b.dir); err != nil || b.owner == nil {
		return err
	}
	// The owner may pass through the directory, but not change it.
	return os.Chmod(b.dir, 0o711)
}

func (b *sandbox) startWatchdog() error {
	cmd := exec.Command("/bin/sh", "-c", watchdogScript, "pgsindi-watchdog", b.dir)
	cmd.Env = []string{"PATH=" + os.Getenv("PATH") + ":/usr/bin:/bin"}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	lifeline, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return fmt.Errorf("start the clean-up watchdog: %w", err)
	}
	b.watchdog, b.lifeline = cmd, lifeline
	return nil
}

// close removes the directory. The sandbox's process must have ended.
func (b *sandbox) close() error {
	if b.root != nil {
		_ = b.root.Close()
	}
	err := os.RemoveAll(b.dir)
	if b.watchdog != nil {
		_ = b.lifeline.Close()
		_ = b.watchdog.Wait()
	}
	return err
}

func (b *sandbox) path(name string) string {
	return filepath.Join(b.dir, name)
}

// handOver makes a file the owner's.
func (b *sandbox) handOver(name string) error {
	if b.owner == nil {
		return nil
	}
	return b.root.Lchown(name, int(b.owner.Uid), int(b.owner.Gid))
}

// writeFile writes a file that only the owner may read.
func (b *sandbox) writeFile(name, content string) error {
	if err := b.root.WriteFile(name, []byte(content), 0o600); err != nil {
		return err
	}
	return b.handOver(name)
}

// command prepares a program to run as the owner, unaffected by PG* variables.
// It gets a process group of its own, so that Ctrl-C reaches only this program,
// which then takes things down in order.
func (b *sandbox) command(ctx context.Context, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir = b.dir
	cmd.Env = slices.DeleteFunc(os.Environ(), func(variable string) bool {
		return strings.HasPrefix(variable, "PG")
	})
	// On macOS the postmaster refuses to start without a valid locale.
	// One that connects to others looks for a client certificate in its home.
	cmd.Env = append(cmd.Env, "LC_ALL=C", "HOME="+b.dir)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Credential: b.owner}
	// On SIGQUIT initdb and the postmaster release their shared memory and exit.
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGQUIT) }
	cmd.WaitDelay = patience
	return cmd
}

// A process is a running program that the watchdog knows of.
type process struct {
	cmd    *exec.Cmd
	exited chan struct{}
	err    error // set once exited is closed
}

// runClient runs a package manager as the sandbox's process. It runs as the
// current user, whose settings it needs, but with its temporary files inside.
func (b *sandbox) runClient(ctx context.Context, env []string, program string, args ...string) error {
	var output bytes.Buffer
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = b.dir, &output, &output
	cmd.Env = slices.Concat(os.Environ(), env, []string{"TMPDIR=" + b.dir})
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	cmd.WaitDelay = patience
	if err := cmd.Start(); err != nil {
		return err
	}
	client := b.watch(cmd, "KILL", -cmd.Process.Pid)
	<-client.exited
	if client.err != nil {
		return fmt.Errorf("%w\n%s", client.err, bytes.TrimSpace(output.Bytes()))
	}
	return nil
}

// start runs a command of Postgres's as the sandbox's process.
func (b *sandbox) start(cmd *exec.Cmd) (*process, error) {
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	return b.watch(cmd, "QUIT", cmd.Process.Pid), nil
}

// watch tells the watchdog how to end a started command, for as long as it runs.
func (b *sandbox) watch(cmd *exec.Cmd, signal string, target int) *process {
	// The watchdog is only a safety net, so work goes on if it is gone.
	_, _ = fmt.Fprintln(b.lifeline, signal, target)
	p := &process{cmd: cmd, exited: make(chan struct{})}
	go func() {
		p.err = cmd.Wait()
		_, _ = fmt.Fprintln(b.lifeline)
		close(p.exited)
	}()
	return p
}

// stop sends the signals in turn, and then SIGKILL, until the process has ended.
func (p *process) stop(signals ...syscall.Signal) {
	for _, signal := range signals {
		_ = p.cmd.Process.Signal(signal)
		select {
		case <-p.exited:
			return
		case <-time.After(patience):
		}
	}
	_ = p.cmd.Process.Kill()
	<-p.exited
}
