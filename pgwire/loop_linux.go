//go:build linux && (amd64 || arm64)

package pgwire

import (
	"fmt"
	"runtime"
	"runtime/debug"
	"sync"
	"syscall"
	"unsafe"
)

const (
	// maxBatch is how many ready pumps a loop serves in one round. With more it is
	// overloaded, and gives the rest back, to run on other processors.
	maxBatch = 16
	// A loop waits for so many milliseconds without letting go of its processor, and then for so many before it gives all back and ends.
	briefWait, longWait = 20, 1000
)

// A loop runs many pumps on one goroutine, which waits in a level-triggered
// epoll set of its own. Beside a goroutine for each pump, that spares every
// message a read that finds nothing and a trip through Go's scheduler.
//
// Invariants:
//
//   - A pump has one runner at a time. Its goroutine sleeps in run for as long as
//     it is among the loop's guests, and the loop touches guests only under mu.
//   - The loop waits for nothing but its epoll set. Locks go in the order
//     loop, then pipeline or socket, and none is held across a wait.
//   - Giving a pump back is always right: its goroutine goes on where the loop stopped.
//   - Without guests a loop has no goroutine and no descriptor.
type loop struct {
	mu     sync.Mutex
	epoll  int
	guests map[int32]*guest // by descriptor; nil unless the loop is running
}

// A guest is a pump that is lent to a loop.
type guest struct {
	pump     *pump
	from, to *socket
	pass     func() (passed bool, err error)

	err      error
	panicked string
}

// run has the loop do a pump's work for as long as that is plain, if both its ends are bare sockets.
// The pump must be drained and flushed. pass gets each whole message, and must not wait.
func (l *loop) run(p *pump, pass func() (passed bool, err error)) error {
	g := &guest{pump: p, pass: pass}
	g.from, _ = p.from.(*socket)
	g.to, _ = p.to.(*socket)
	if g.from == nil || g.to == nil {
		return nil
	}
	if loan := l.admit(g); loan != nil {
		<-loan.ended
		l.dismiss(g, int32(loan.fd))
	}
	if g.panicked != "" {
		panic(g.panicked)
	}
	return g.err
}

func (l *loop) admit(g *guest) *loan {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.guests == nil {
		epoll, err := syscall.EpollCreate1(syscall.EPOLL_CLOEXEC)
		if err != nil {
			return nil
		}
		l.epoll, l.guests = epoll, map[int32]*guest{}
		go l.serve(epoll)
	}
	loan := g.from.lend(l.epoll)
	if loan != nil {
		l.guests[int32(loan.fd)] = g
	}
	return loan
}

func (l *loop) dismiss(g *guest, fd int32) {
	l.mu.Lock()
	defer l.mu.Unlock()
	// If the socket has been closed, its number may be another's by now.
	if l.guests[fd] == g {
		delete(l.guests, fd)
	}
}

func (l *loop) serve(epoll int) {
	var events [2 * maxBatch]syscall.EpollEvent
	for {
		n, err := awaitEvents(epoll, events[:])
		if err == syscall.EINTR { //nolint:errorlint // it is a bare Errno
			continue
		}
		gaveBack, ended := l.serveRound(events[:max(n, 0)])
		if ended {
			return
		}
		// A goroutine that the loop has woken is queued behind it.
		if gaveBack {
			runtime.Gosched()
		}
	}
}

// awaitEvents at first does not tell Go's scheduler, whose handing over of the processor would cost all
// that a loop saves. The scheduler can still preempt it, since its signal ends the wait.
func awaitEvents(epoll int, events []syscall.EpollEvent) (int, error) {
	n, _, errno := syscall.RawSyscall6(syscall.SYS_EPOLL_PWAIT, uintptr(epoll), uintptr(unsafe.Pointer(&events[0])), uintptr(len(events)), briefWait, 0, 0)
	if errno == 0 && n > 0 {
		return int(n), nil
	}
	return syscall.EpollWait(epoll, events, longWait)
}

func (l *loop) serveRound(events []syscall.EpollEvent) (gaveBack, ended bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for i, event := range events {
		if g := l.guests[event.Fd]; g != nil && (i >= maxBatch || !g.step()) {
			g.from.takeBack()
			delete(l.guests, event.Fd)
			gaveBack = true
		}
	}
	if len(events) > 0 && len(l.guests) > 0 {
		return gaveBack, false
	}
	for _, g := range l.guests {
		g.from.takeBack()
	}
	_, l.guests = syscall.Close(l.epoll), nil
	return true, true
}

// step reads once, passes the messages and writes them. It reports whether that has left the pump drained and flushed again.
func (g *guest) step() (done bool) {
	p := g.pump
	defer func() {
		if cause := recover(); cause != nil {
			g.panicked = fmt.Sprintf("%v\n%s", cause, debug.Stack())
		}
		p.lent = false
	}()
	p.lent, p.passed, p.at, p.end = true, 0, 0, g.from.tryRead(p.buffer)
	if p.end == 0 || p.end == len(p.buffer) {
		return false
	}
	for p.at < p.end {
		if !p.nextIsWhole() {
			return false
		}
		var passed bool
		if passed, g.err = g.pass(); !passed || g.err != nil {
			return false
		}
	}
	if len(p.queued) > 0 {
		return false
	}
	p.passed += g.to.tryWrite(p.buffer[p.passed:p.at])
	return p.passed == p.at
}
