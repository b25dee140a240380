//go:build linux && (amd64 || arm64)

package pgwire

import (
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// A loan is a socket's time in a loop's epoll set. It has to leave Go's
// poller for that, which would wake a thread for each message, and the only way
// out is to be closed. So the loan has a duplicate of the descriptor.
//
// Whatever needs Go's poller ends the loan first: a write that has to wait, a
// deadline, a Close. So a lent socket behaves as any other.
type loan struct {
	epoll, fd int
	ended     chan struct{}
}

// lend moves the socket to an epoll set, or returns nil. Only the reader may call it, and may not Read until the loan has ended.
func (s *socket) lend(epoll int) *loan {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.holds > 0 || s.timed {
		return nil
	}
	l := &loan{epoll: epoll, ended: make(chan struct{})}
	var err error
	if s.raw.Control(func(fd uintptr) { l.fd, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) }) != nil || err != nil {
		return nil
	}
	if syscall.EpollCtl(epoll, syscall.EPOLL_CTL_ADD, l.fd, &syscall.EpollEvent{Events: syscall.EPOLLIN, Fd: int32(l.fd)}) != nil {
		_ = syscall.Close(l.fd)
		return nil
	}
	_, s.loan = s.conn.Close(), l
	return l
}

// endLoan gives the descriptor back to Go's poller, if it is lent. The caller holds s.mu.
func (s *socket) endLoan() {
	if s.loan == nil {
		return
	}
	_ = syscall.EpollCtl(s.loan.epoll, syscall.EPOLL_CTL_DEL, s.loan.fd, nil)
	// Unlike net.FileConn it needs no further descriptor, so it works when there are none left.
	s.conn = os.NewFile(uintptr(s.loan.fd), "socket")
	s.raw, _ = s.conn.SyscallConn() // fails only for a nil file
	close(s.loan.ended)
	s.loan = nil
}

func (s *socket) takeBack() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.endLoan()
}

// hold keeps the socket in Go's poller until release.
func (s *socket) hold() polled {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.endLoan()
	s.holds++
	return s.conn
}

func (s *socket) release() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.holds--
}
