//go:build linux && (amd64 || arm64)

package pgwire

import (
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"
)

const smallTransfer = 16 << 10

type systemConn interface {
	net.Conn
	syscall.Conn
	CloseWrite() error
}

// A socket reads and writes without telling Go's scheduler, which it need not, since
// neither call blocks. Telling it wakes its monitor thread, at more than the call's own cost.
// Large transfers do tell it, so that a long run of them can be preempted.
// It takes one reader and one writer at a time.
type socket struct {
	systemConn
	raw           syscall.RawConn
	reads, writes transfer
}

// A transfer is a call in progress. It is kept in the socket to spare an allocation.
type transfer struct {
	data  []byte
	n     int
	errno syscall.Errno
	try   func(fd uintptr) bool
}

func quickened(conn net.Conn) net.Conn {
	system, ok := conn.(systemConn)
	if !ok {
		return conn
	}
	raw, err := system.SyscallConn()
	if err != nil {
		return conn
	}
	s := &socket{systemConn: system, raw: raw}
	s.reads.try = func(fd uintptr) bool { return s.reads.call(syscall.SYS_RECVFROM, fd, 0) }
	s.writes.try = func(fd uintptr) bool { return s.writes.call(syscall.SYS_SENDTO, fd, syscall.MSG_NOSIGNAL) }
	return s
}

func (t *transfer) call(trap, fd, flags uintptr) bool {
	n, _, errno := syscall.RawSyscall6(trap, fd, uintptr(unsafe.Pointer(unsafe.SliceData(t.data))), uintptr(len(t.data)), flags, 0, 0)
	t.n, t.errno = int(n), errno
	return errno != syscall.EAGAIN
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
	if len(p) > smallTransfer {
		return s.systemConn.Read(p)
	}
	s.reads.data = p
	n, err := s.reads.outcome("read", s.raw.Read(s.reads.try))
	if n == 0 && err == nil && len(p) > 0 {
		err = io.EOF
	}
	return n, err
}

func (s *socket) Write(p []byte) (written int, err error) {
	if len(p) > smallTransfer {
		return s.systemConn.Write(p)
	}
	for written < len(p) && err == nil {
		var n int
		s.writes.data = p[written:]
		n, err = s.writes.outcome("write", s.raw.Write(s.writes.try))
		written += n
	}
	return written, err
}
