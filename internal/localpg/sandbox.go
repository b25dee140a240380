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

// watchdogScript cleans up if this program dies without doing so, as after SIGKILL.
// Each line of its input names the signal and the target with which kill(1) ends the
// process that is now running in the sandbox. An empty line says that none is running.
// When this program ends, the input ends, and the script acts on the last line.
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

// signalTimeout is how long a process has to exit after a signal, before it is sent a stronger one.
const signalTimeout = 10 * time.Second

// A sandbox is a temporary directory and the one process that runs in it.
// Neither outlives this program.
type sandbox struct {
	dir           string
	root          *os.Root            // opens files in dir without following links that lead out of it
	owner         *syscall.Credential // the user who runs the process, or nil for the current user
	watchdog      *exec.Cmd
	watchdogInput io.WriteCloser
}

func newSandbox(ctx context.Context) (*sandbox, error) {
	parent, err := filepath.Abs(os.TempDir())
	if err != nil {
		return nil, fmt.Errorf("resolve TMPDIR: %w", err)
	}
	box := &sandbox{owner: unprivilegedUser()}
	// Root's TMPDIR is often private, so that the owner cannot enter it.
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

// unprivilegedUser returns the user to run Postgres as. Postgres refuses to run as root,
// so if this program does, it returns the user nobody. Otherwise it returns nil.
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
	watchdogInput, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return fmt.Errorf("start the clean-up watchdog: %w", err)
	}
	b.watchdog, b.watchdogInput = cmd, watchdogInput
	return nil
}

// close removes the directory. The sandbox's process must have ended.
func (b *sandbox) close() error {
	if b.root != nil {
		_ = b.root.Close()
	}
	err := os.RemoveAll(b.dir)
	if b.watchdog != nil {
		_ = b.watchdogInput.Close()
		_ = b.watchdog.Wait()
	}
	return err
}

func (b *sandbox) path(name string) string {
	return filepath.Join(b.dir, name)
}

// chownToOwner gives a file to the sandbox's owner.
func (b *sandbox) chownToOwner(name string) error {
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
	return b.chownToOwner(name)
}

// command prepares a program to run as the owner, unaffected by PG* variables.
// It gets a process group of its own, so that Ctrl-C reaches only this program,
// which then shuts everything down in order.
func (b *sandbox) command(ctx context.Context, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir = b.dir
	cmd.Env = slices.DeleteFunc(os.Environ(), func(variable string) bool {
		return strings.HasPrefix(variable, "PG")
	})
	// On macOS the postmaster refuses to start without a valid locale.
	// HOME is set because a server that connects to other servers looks for a client certificate there.
	cmd.Env = append(cmd.Env, "LC_ALL=C", "HOME="+b.dir)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Credential: b.owner}
	// On SIGQUIT initdb and the postmaster release their shared memory and exit.
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGQUIT) }
	cmd.WaitDelay = signalTimeout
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
	cmd.WaitDelay = signalTimeout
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

// start runs one of Postgres's programs as the sandbox's process.
func (b *sandbox) start(cmd *exec.Cmd) (*process, error) {
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	return b.watch(cmd, "QUIT", cmd.Process.Pid), nil
}

// watch tells the watchdog how to end a command that has started, and later tells it that the command has exited.
func (b *sandbox) watch(cmd *exec.Cmd, signal string, target int) *process {
	// The watchdog is only a safety net, so an error in writing to it is ignored.
	_, _ = fmt.Fprintln(b.watchdogInput, signal, target)
	p := &process{cmd: cmd, exited: make(chan struct{})}
	go func() {
		p.err = cmd.Wait()
		_, _ = fmt.Fprintln(b.watchdogInput)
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
		case <-time.After(signalTimeout):
		}
	}
	_ = p.cmd.Process.Kill()
	<-p.exited
}
