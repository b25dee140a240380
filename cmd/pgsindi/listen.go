package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// defaultSocket is the file that libpq looks for in a socket directory, given port 6432.
const defaultSocket = ".s.PGSQL.6432"

func listenAll(ctx context.Context, addresses []string) (listeners []net.Listener, err error) {
	if len(addresses) == 0 {
		return nil, errors.New("--listen needs an address: HOST:PORT, or the path of a Unix socket")
	}
	for _, address := range addresses {
		listener, err := listen(ctx, address)
		if err != nil {
			for _, opened := range listeners {
				_ = opened.Close()
			}
			return nil, fmt.Errorf("%w; choose another address with --listen HOST:PORT, or --listen PATH for a Unix socket", err)
		}
		listeners = append(listeners, listener)
	}
	return listeners, nil
}

func listen(ctx context.Context, address string) (net.Listener, error) {
	path, isUnix := strings.CutPrefix(address, "unix:")
	if !isUnix && !strings.Contains(address, "/") {
		return new(net.ListenConfig).Listen(ctx, "tcp", address)
	}
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		path = filepath.Join(path, defaultSocket)
	}
	removeStaleSocket(ctx, path)
	listener, err := new(net.ListenConfig).Listen(ctx, "unix", path)
	if err != nil {
		return nil, err
	}
	// As with Postgres's own socket, the directory's permissions decide who may connect.
	if err := os.Chmod(path, 0o777); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

// removeStaleSocket removes a socket file on which nobody listens, as a killed process leaves it.
func removeStaleSocket(ctx context.Context, path string) {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != fs.ModeSocket {
		return
	}
	conn, err := new(net.Dialer).DialContext(ctx, "unix", path)
	if err == nil {
		_ = conn.Close()
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		_ = os.Remove(path) // If this fails, Listen reports the error.
	}
}
