package harness

import (
	"fmt"
	"syscall"
)

// A KeyPair is the files of a self-signed certificate for 127.0.0.1.
type KeyPair struct{ Cert, Key string }

// Flags returns the flags with which the proxy serves this certificate, followed by more.
func (k KeyPair) Flags(more ...string) []string {
	return append([]string{"--tls-cert", k.Cert, "--tls-key", k.Key}, more...)
}

// ServeAgain replaces the proxy by one whose upstream URL has the given parameters.
func (s *Site) ServeAgain(parameters string, flags ...string) {
	s.T.Helper()
	if s.Proxy != nil {
		s.Proxy.Stop(syscall.SIGTERM)
	}
	s.Serve(append(flags, "--upstream", fmt.Sprintf("postgres://%s@%s/%s?%s", s.Replicator, s.PG.Addr(), s.Database, parameters))...)
}
