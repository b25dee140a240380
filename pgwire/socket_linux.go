//go:build linux && (amd64 || arm64)

package pgwire

import (
	"cmp"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"
	"unsafe"
)

const smallTransfer = 16 << 10

// A polled is a descriptor that Go's poller watches.
type polled interface {
	io.ReadWriteCloser
	syscall.Conn
	SetDeadline(time.Time) error
	SetReadDeadline(time.Time) error
	SetWriteDeadline(time.Time) error
}

// A socket reads and writes without telling Go's scheduler, which it need not, since
// neither call blocks. Telling it wakes its monitor thread, at more than the call's own cost.
// Large transfers do tell it, so that a long run of them can be preempted.
// It takes one reader and one writer at a time.
type socket struct {
	local, remote net.Addr
	reads, writes transfer
	failure       error // that tryRead has met, for the next Read

	// mu is never held across a wait. Read does without it, since only the reader lends.
	mu    sync.Mutex
	conn  polled
	raw   syscall.RawConn // of conn
	loan  *loan           // if set, it has the descriptor, and conn is closed
	holds int             // calls that are using conn
	timed bool            // conn has a deadline
}

// A transfer is a call in progress. It is kept in the socket to spare an allocation.
type transfer struct {
	data  []byte
	n     int
	errno syscall.Errno
	try   func(fd uintptr) bool
}

func quickened(conn net.Conn) net.Conn {
	system, ok := conn.(polled)
	if !ok {
		return conn
	}
	raw, err := system.SyscallConn()
	if err != nil {
		return conn
	}
	s := &socket{local: conn.LocalAddr(), remote: conn.RemoteAddr(), conn: system, raw: raw}
	s.reads.try = func(fd uintptr) bool {
		s.reads.call(syscall.SYS_RECVFROM, fd, 0)
		return s.reads.errno != syscall.EAGAIN
	}
	s.writes.try = func(fd uintptr) bool {
		s.writes.call(syscall.SYS_SENDTO, fd, syscall.MSG_NOSIGNAL)
		return true
	}
	return s
}

func (t *transfer) call(trap, fd, flags uintptr) {
	n, _, errno := syscall.RawSyscall6(trap, fd, uintptr(unsafe.Pointer(unsafe.SliceData(t.data))), uintptr(len(t.data)), flags, 0, 0)
	t.n, t.errno = int(n), errno
}

func (t *transfer) outcome(name string, err error) (int, error) {
	if t.data = nil; err == nil && t.errno != 0 {
		err = os.NewSyscallError(name, t.errno)
	}
	if err != nil {
		return 0, err
	}
	return t.n, nil
}

func (s *socket) Read(p []byte) (int, error) {
	switch {
	case s.failure != nil:
		return 0, s.failure
	case len(p) > smallTransfer:
		return s.conn.Read(p)
	}
	s.reads.data = p
	n, err := s.reads.outcome("read", s.raw.Read(s.reads.try))
	if n == 0 && err == nil && len(p) > 0 {
		err = io.EOF
	}
	return n, err
}

// tryRead reads what has come to a socket that is lent. If nothing has, or on any failure, it returns 0.
func (s *socket) tryRead(p []byte) (n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.loan == nil {
		return 0
	}
	if s.reads.data = p; s.reads.try(uintptr(s.loan.fd)) {
		n, s.failure = s.reads.outcome("read", nil)
	}
	return n
}

func (s *socket) Write(p []byte) (written int, err error) {
	if len(p) <= smallTransfer {
		if written = s.tryWrite(p); written == len(p) {
			return written, nil
		}
	}
	defer s.release()
	n, err := s.hold().Write(p[written:])
	return written + n, err
}

// tryWrite writes as much as it can without waiting. A failure is left for the next Write to meet.
func (s *socket) tryWrite(p []byte) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	var err error
	if s.writes.data = p; s.loan != nil {
		s.writes.try(uintptr(s.loan.fd))
	} else {
		err = s.raw.Write(s.writes.try)
	}
	n, _ := s.writes.outcome("write", err)
	return n
}

func (s *socket) Close() error {
	defer s.release()
	return s.hold().Close()
}

func (s *socket) CloseWrite() (err error) {
	s.hold()
	defer s.release()
	failure := s.raw.Control(func(fd uintptr) { err = syscall.Shutdown(int(fd), syscall.SHUT_WR) })
	return cmp.Or(failure, err)
}

func (s *socket) SetDeadline(t time.Time) error {
	return s.setDeadline(polled.SetDeadline, t, !t.IsZero())
}

func (s *socket) SetReadDeadline(t time.Time) error {
	return s.setDeadline(polled.SetReadDeadline, t, true)
}

func (s *socket) SetWriteDeadline(t time.Time) error {
	return s.setDeadline(polled.SetWriteDeadline, t, true)
}

func (s *socket) setDeadline(set func(polled, time.Time) error, t time.Time, timed bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.endLoan()
	s.timed = timed
	return set(s.conn, t)
}

func (s *socket) LocalAddr() net.Addr  { return s.local }
func (s *socket) RemoteAddr() net.Addr { return s.remote }
