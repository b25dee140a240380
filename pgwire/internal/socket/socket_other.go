//go:build !linux || !(amd64 || arm64)

package socket

import "net"

// Wrap returns a connection that is cheaper for small transfers, or conn itself if there is none.
func Wrap(conn net.Conn) net.Conn { return conn }
