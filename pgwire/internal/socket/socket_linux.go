//go:build linux && (amd64 || arm64)

package socket

import (
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"
)

// smallTransfer is the most bytes that are transferred by a raw system call.
const smallTransfer = 16 << 10

type systemConn interface {
	net.Conn
	syscall.Conn
	CloseWrite() error
}

// A rawConn reads and writes by raw system calls, which Go's scheduler does not see.
// That is safe because the socket is non-blocking. Large transfers take the usual
// path, so that a long series of them can be preempted.
type rawConn struct {
	systemConn
	raw           syscall.RawConn
	reads, writes transfer
}

// A transfer is a read or write in progress. It is part of the rawConn, to save an allocation.
type transfer struct {
	data  []byte
	n     int
	errno syscall.Errno
	try   func(fd uintptr) bool
}

// Wrap returns a connection that is cheaper for small transfers, or conn itself if there is none.
func Wrap(conn net.Conn) net.Conn {
	system, ok := conn.(systemConn)
	if !ok {
		return conn
	}
	raw, err := system.SyscallConn()
	if err != nil {
		return conn
	}
	s := &rawConn{systemConn: system, raw: raw}
	s.reads.try = func(fd uintptr) bool { return s.reads.call(syscall.SYS_RECVFROM, fd, 0) }
	s.writes.try = func(fd uintptr) bool { return s.writes.call(syscall.SYS_SENDTO, fd, syscall.MSG_NOSIGNAL) }
	return s
}

// call makes the system call once. It returns false if the socket was not ready.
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

func (s *rawConn) Read(p []byte) (int, error) {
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

func (s *rawConn) Write(p []byte) (written int, err error) {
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
