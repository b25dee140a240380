package pgwire

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

const defaultDialTimeout = 10 * time.Second

var errNoTLS = errors.New("the server does not offer TLS")

// dial connects to the first server of config that answers, with TLS as its
// sslmode asks. It sends no credentials.
func dial(ctx context.Context, config *pgconn.Config) (net.Conn, error) {
	first := &pgconn.FallbackConfig{Host: config.Host, Port: config.Port, TLSConfig: config.TLSConfig}
	targets := append([]*pgconn.FallbackConfig{first}, config.Fallbacks...)
	var err error
	for i, target := range targets {
		plainIsNext := i+1 < len(targets) && *targets[i+1] == pgconn.FallbackConfig{Host: target.Host, Port: target.Port}
		var conn net.Conn
		if conn, err = dialTarget(ctx, config, target, plainIsNext); err == nil {
			return conn, nil
		}
	}
	return nil, err
}

func dialTarget(ctx context.Context, config *pgconn.Config, target *pgconn.FallbackConfig, allowPlain bool) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, cmp.Or(config.ConnectTimeout, defaultDialTimeout))
	defer cancel()
	network, address := pgconn.NetworkAddress(target.Host, target.Port)
	conn, err := config.DialFunc(ctx, network, address)
	if err != nil || target.TLSConfig == nil {
		return conn, err
	}
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()

	secured, err := startTLS(ctx, conn, target.TLSConfig)
	if errors.Is(err, errNoTLS) && allowPlain {
		return conn, nil
	}
	if err != nil {
		_ = conn.Close()
	}
	return secured, err
}

func startTLS(ctx context.Context, conn net.Conn, config *tls.Config) (net.Conn, error) {
	if _, err := conn.Write(binary.BigEndian.AppendUint32([]byte{0, 0, 0, 8}, codeSSL)); err != nil {
		return nil, err
	}
	var answer [1]byte
	if _, err := io.ReadFull(conn, answer[:]); err != nil {
		return nil, err
	}
	if answer[0] != 'S' {
		return nil, errNoTLS
	}
	// A client certificate would lend the client the identity of the URL's role.
	config = config.Clone()
	config.Certificates, config.GetClientCertificate = nil, nil
	secured := tls.Client(conn, config)
	return secured, secured.HandshakeContext(ctx)
}
