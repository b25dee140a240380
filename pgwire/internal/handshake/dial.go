package handshake

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgsindi/pgsindi/pgwire/internal/frame"
	"github.com/pgsindi/pgsindi/pgwire/internal/socket"
)

const defaultDialTimeout = 10 * time.Second

var errNoTLS = errors.New("the server does not offer TLS")

// A Server is a connection to Postgres on which a client's packet has been sent.
type Server struct {
	net.Conn
	Unread []byte // the start of Postgres's reply; empty after a CancelRequest

	config     *pgconn.Config
	transports []*pgconn.FallbackConfig // this server's address with TLS, without it, or both in the order to try
}

// Cancel sends a CancelRequest to the same server on a new connection. It returns when Postgres has signaled the backend.
func (s *Server) Cancel(ctx context.Context, key string) error {
	other, err := dialServer(ctx, s.config, s.transports, cancelPacket(key))
	if err != nil {
		return err
	}
	return other.Close()
}

// Dial sends a packet to the first of config's servers that accepts connections,
// with TLS as its sslmode says. It sends no credentials. If the only servers that
// answer are starting up or shutting down, it returns the last of them, so that
// the client gets Postgres's own error.
func Dial(ctx context.Context, config *pgconn.Config, packet Packet) (last *Server, failures error) {
	first := &pgconn.FallbackConfig{Host: config.Host, Port: config.Port, TLSConfig: config.TLSConfig}
	for targets := append([]*pgconn.FallbackConfig{first}, config.Fallbacks...); len(targets) > 0; {
		// With sslmode=allow or prefer, pgconn lists each server twice: with TLS and without.
		n := 1
		if a, b := targets[0], targets[min(1, len(targets)-1)]; a.Host == b.Host && a.Port == b.Port && (a.TLSConfig == nil) != (b.TLSConfig == nil) {
			n = 2
		}
		server, err := dialServer(ctx, config, targets[:n], packet)
		if err == nil {
			if last != nil {
				_ = last.Close()
			}
			const cannotConnectNow = "57P03"
			if last, server.config, server.transports = server, config, targets[:n]; !server.failedWith(cannotConnectNow) {
				break
			}
		}
		targets, failures = targets[n:], errors.Join(failures, err)
	}
	if last != nil {
		return last, nil
	}
	return nil, failures
}

// dialServer connects to one server. It tries the second transport if the first fails, or if pg_hba.conf rejects it.
func dialServer(ctx context.Context, config *pgconn.Config, transports []*pgconn.FallbackConfig, packet Packet) (*Server, error) {
	ctx, cancel := context.WithTimeout(ctx, cmp.Or(config.ConnectTimeout, defaultDialTimeout))
	defer cancel()
	allowPlain := transports[len(transports)-1].TLSConfig == nil
	server, err := dialTransport(ctx, config, transports[0], allowPlain, packet)
	if len(transports) == 1 || ctx.Err() != nil {
		return server, err
	}
	if err == nil {
		if _, secured := server.Conn.(*tls.Conn); !server.failedWith(invalidAuthorization) || allowPlain && !secured {
			return server, nil
		}
	}
	other, otherErr := dialTransport(ctx, config, transports[1], false, packet)
	if otherErr != nil {
		return server, err
	}
	if err == nil {
		_ = server.Close()
	}
	return other, nil
}

// failedWith reports whether Postgres has answered the packet with the given SQLSTATE.
func (s *Server) failedWith(code string) bool {
	return len(s.Unread) > 0 && s.Unread[0] == frame.ErrorResponse && bytes.Contains(s.Unread, []byte("\x00C"+code+"\x00"))
}

func dialTransport(ctx context.Context, config *pgconn.Config, transport *pgconn.FallbackConfig, allowPlain bool, packet Packet) (*Server, error) {
	network, address := pgconn.NetworkAddress(transport.Host, transport.Port)
	conn, err := config.DialFunc(ctx, network, address)
	if err != nil {
		return nil, err
	}
	stopWatching := context.AfterFunc(ctx, func() { _ = conn.Close() })
	server := &Server{Conn: socket.Wrap(conn)}
	if transport.TLSConfig != nil {
		if err = server.startTLS(transport.TLSConfig, config.SSLNegotiation == "direct"); errors.Is(err, errNoTLS) && allowPlain {
			err = nil
		}
	}
	if err == nil {
		err = server.sendPacket(packet)
	}
	if !stopWatching() {
		err = fmt.Errorf("no answer: %w", ctx.Err())
	}
	if err != nil {
		_ = conn.Close()
		return nil, fmt.Errorf("%s: %w", address, err)
	}
	return server, nil
}

func (s *Server) startTLS(config *tls.Config, direct bool) error {
	if !direct {
		if _, err := s.Write(binary.BigEndian.AppendUint32([]byte{0, 0, 0, 8}, codeSSL)); err != nil {
			return err
		}
		var answer [1]byte
		if _, err := io.ReadFull(s, answer[:]); err != nil {
			return err
		}
		if answer[0] != 'S' {
			return errNoTLS
		}
	}
	// Leave out the proxy's client certificate, which would let any client log in as the proxy's role.
	config = config.Clone()
	config.Certificates, config.GetClientCertificate, config.DynamicRecordSizingDisabled = nil, nil, true
	secured := tls.Client(s.Conn, config)
	s.Conn = secured
	return secured.Handshake()
}

// sendPacket sends the packet and reads the start of the reply. A CancelRequest has
// no reply: Postgres closes the connection once it has acted on it.
func (s *Server) sendPacket(packet Packet) error {
	if _, err := s.Write(packet); err != nil {
		return err
	}
	reply := make([]byte, 1024)
	n, err := io.ReadAtLeast(s, reply, frame.HeaderSize)
	switch s.Unread = reply[:n]; {
	case packet.code() == codeCancel:
		return nil
	case err == nil && reply[1] != 0:
		// No first reply is 16 MB long, so this is not a length. It is the text of an
		// error in the format of protocol 2, which Postgres sends when it cannot fork.
		return fmt.Errorf("the server answers %q", s.Unread)
	}
	return err
}
