package main

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
)

// A keyPair is a TLS certificate that is reloaded when its files change.
type keyPair struct {
	certFile, keyFile string
	log               *slog.Logger

	mu        sync.Mutex
	cert, key []byte // the files' contents when they were last read, even if they were invalid
	current   *tls.Certificate
	failure   string // the last error that was logged
}

// load reads the files, and makes them the current certificate if they have changed and are valid.
func (k *keyPair) load() (changed bool, err error) {
	cert, certErr := os.ReadFile(k.certFile)
	key, keyErr := os.ReadFile(k.keyFile)
	if err := errors.Join(certErr, keyErr); err != nil {
		return false, err
	}
	if k.current != nil && bytes.Equal(cert, k.cert) && bytes.Equal(key, k.key) {
		return false, nil
	}
	k.cert, k.key = cert, key
	const byteOrderMark = "\ufeff"
	pair, err := tls.X509KeyPair(bytes.TrimPrefix(cert, []byte(byteOrderMark)), bytes.TrimPrefix(key, []byte(byteOrderMark)))
	if err != nil {
		return false, fmt.Errorf("%s and %s: %w; give a certificate and its key in PEM, as ASCII or UTF-8 and without a passphrase", k.certFile, k.keyFile, err)
	}
	k.current = &pair
	return true, nil
}

// certificate returns the latest valid certificate. It reads the files each time,
// which costs little compared with a TLS handshake.
func (k *keyPair) certificate() *tls.Certificate {
	k.mu.Lock()
	defer k.mu.Unlock()
	switch changed, err := k.load(); {
	case changed:
		k.failure = ""
		k.log.Info("certificate reloaded", "expires", k.current.Leaf.NotAfter)
	case err != nil && err.Error() != k.failure:
		k.failure = err.Error()
		k.log.Warn("cannot reload the certificate; the last one stays in use", "error", err)
	}
	return k.current
}
