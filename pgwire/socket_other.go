//go:build !linux || !(amd64 || arm64)

package pgwire

import "net"

func quickened(conn net.Conn) net.Conn { return conn }
