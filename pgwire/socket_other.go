//go:build !linux || !(amd64 || arm64)

package pgwire

import "net"

func quickened(conn net.Conn) net.Conn { return conn }

// A loop takes no pumps on this system.
type loop struct{}

func (*loop) run(*pump, func() (bool, error)) error { return nil }
