package pgwire

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgsindi/pgsindi/pgwire/internal/frame"
	"github.com/pgsindi/pgsindi/pgwire/internal/handshake"
	"github.com/pgsindi/pgsindi/pgwire/internal/pipeline"
	"github.com/pgsindi/pgsindi/pgwire/internal/socket"
)

// The defaults of Policy.
const (
	DefaultMaxClients   = 5000
	DefaultLoginTimeout = time.Minute
)

// acceptPause is how long Serve waits after Accept has failed.
const acceptPause = 100 * time.Millisecond

// A Policy says which clients get a session, and how.
type Policy struct {
	// Certificate, if set, returns the certificate for a TLS handshake with a client.
	Certificate func() *tls.Certificate
	// RequireTLS refuses a client that connects over TCP without TLS.
	RequireTLS bool
	// TakePasswords asks a client for its password, inside TLS, if channel binding
	// prevents relaying its SCRAM exchange. The relay then does the exchange itself.
	TakePasswords bool
	// AllowTrust admits a client even if Postgres's trust or peer authentication may
	// have accepted the relay's address or system user in place of the client's.
	AllowTrust bool
	// MaxClients bounds the number of sessions. Cancel requests and connections that have
	// not sent their startup packet yet are counted separately, against the same limit.
	MaxClients int
	// LoginTimeout bounds the time from a connection to the end of its login.
	LoginTimeout time.Duration
	// ShutdownTimeout is how long open transactions may continue after Serve's context has ended.
	ShutdownTimeout time.Duration
}

// A Relay connects each client to Postgres, where the client logs in as itself.
type Relay struct {
	// Upstream gives the server's address and TLS settings. Its credentials are not used.
	Upstream *pgconn.Config
	// Claim is called with the text of each statement that a logged-in client sends. It
	// returns a Statement to answer it, or nil to have it relayed. sql is valid only during
	// the call. memo is the same as Call.Memo. Many sessions call Claim at the same time.
	Claim func(database string, memo *any, sql []byte) *Statement
	// Logger receives the failures of sessions. If it is nil, slog.Default is used.
	Logger *slog.Logger

	Policy

	sessions   sync.Map     // maps a cancel key to its *session
	clients    atomic.Int64 // the number of sessions
	connecting atomic.Int64 // the number of connections that are sending their startup packet, or are cancel requests
}

// A Statement says how to answer a claimed statement. Claim must return a new one each time.
type Statement struct {
	// StandIn, if set, is prepared in place of the client's text. Use it for a statement
	// that Postgres does not know: it must have the same parameters and columns.
	StandIn string
	// Answer is called for each execution of the statement. It returns the result of its
	// last Try, Finish, Run or Substitute, or an error. An *Error is raised in the client's
	// session. After any other error, the client's statement is relayed to Postgres.
	Answer func(context.Context, *Call) (*Result, error)
	// Script, if set in place of Answer, splits a Query message of several statements into pieces that run one by one.
	Script []Piece

	prepared pipeline.Statement // set if the client prepares the statement
}

// Serve relays the listener's connections until ctx ends. It then closes the listener,
// ends each session as soon as it is outside a transaction or ShutdownTimeout has
// passed, and returns nil. A Relay may serve several listeners at once.
func (r *Relay) Serve(ctx context.Context, listener net.Listener) error {
	overdue, giveUp := context.WithCancel(context.WithoutCancel(ctx))
	defer giveUp()
	var sessions sync.WaitGroup
	defer func() {
		defer time.AfterFunc(r.ShutdownTimeout, giveUp).Stop()
		sessions.Wait()
	}()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	for {
		client, err := listener.Accept()
		switch {
		case err == nil && r.countIn(&r.connecting):
			sessions.Go(func() { r.runAndClose(client, func() error { return r.serveClient(ctx, overdue, client) }) })
		case err == nil:
			_ = client.Close()
		case !errors.Is(err, net.ErrClosed):
			// The error may be temporary, such as too many open files.
			r.logger().Warn("cannot accept a connection", "error", err)
			time.Sleep(acceptPause)
		case ctx.Err() == nil:
			return err
		default:
			return nil
		}
	}
}

func (r *Relay) logger() *slog.Logger { return cmp.Or(r.Logger, slog.Default()) }

// Clients returns the number of sessions.
func (r *Relay) Clients() int { return int(r.clients.Load()) }

// countIn adds a connection to count, and reports whether it is within MaxClients. If not, it is not counted.
func (r *Relay) countIn(count *atomic.Int64) bool {
	if count.Add(1) <= int64(cmp.Or(r.MaxClients, DefaultMaxClients)) {
		return true
	}
	count.Add(-1)
	return false
}

// runAndClose runs one of a session's goroutines, logs its failure, and closes the
// client's connection. It recovers from a panic, which therefore ends only that session.
func (r *Relay) runAndClose(client net.Conn, run func() error) {
	defer func() {
		if p := recover(); p != nil {
			r.logger().Error("session panicked", "client", client.RemoteAddr(), "panic", p, "stack", string(debug.Stack()))
		}
		_ = client.Close()
	}()
	if err := run(); err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, net.ErrClosed) {
		r.logger().Debug("session ended", "client", client.RemoteAddr(), "error", err)
	}
}

// serveClient handles a connection from its first byte to its end. If it returns a *frame.Error, the client is refused with that.
func (r *Relay) serveClient(stopping, overdue context.Context, conn net.Conn) (err error) {
	client := &handshake.Client{Conn: socket.Wrap(conn)}
	defer func() {
		if refusal, ok := errors.AsType[*frame.Error](err); ok {
			_ = conn.SetDeadline(time.Now().Add(closeTimeout))
			_, _ = client.Conn.Write(refusal.Encode("FATAL"))
		}
		_ = client.Conn.Close()
	}()
	deadline := time.Now().Add(cmp.Or(r.LoginTimeout, DefaultLoginTimeout))
	loggingIn, cancel := context.WithDeadline(stopping, deadline)
	defer cancel()
	_ = conn.SetDeadline(deadline)
	// Until the session runs, a shutdown simply closes its connections.
	keepClient := context.AfterFunc(stopping, func() { _ = conn.Close() })
	defer keepClient()

	if wantsSession, err := r.readStartup(loggingIn, client); !wantsSession {
		return err
	}
	if r.RequireTLS && client.Certificate == nil && !handshake.IsUnix(conn) {
		return handshake.ErrNeedsTLS
	}
	if !r.countIn(&r.clients) {
		const tooManyConnections = "53300"
		return &frame.Error{
			Code: tooManyConnections, Message: fmt.Sprintf("pgsindi has too many clients already: its limit is %d", cmp.Or(r.MaxClients, DefaultMaxClients)),
			Hint: "Raise --max-clients, or put a pooler in front.",
		}
	}
	defer r.clients.Add(-1)

	server, err := handshake.Dial(loggingIn, r.Upstream, client.Packet)
	if err != nil {
		if stopping.Err() == nil {
			r.logger().Warn("cannot connect to Postgres", "error", err)
		}
		return &frame.Error{Code: "08006", Message: "pgsindi cannot connect to Postgres", Hint: "The proxy's log has the cause."}
	}
	_ = server.SetDeadline(deadline)
	s := newSession(r, client, server)
	defer s.close()
	keepServer := context.AfterFunc(stopping, func() { _ = server.Close() })
	if err := s.logIn(client); !keepServer() || err != nil || !keepClient() {
		return err
	}
	cancel()
	return s.run(stopping, overdue)
}

// readStartup reads a client's first packet. If that is a cancel request, it carries it out.
func (r *Relay) readStartup(ctx context.Context, client *handshake.Client) (wantsSession bool, err error) {
	defer r.connecting.Add(-1)
	certificate := r.Certificate
	if handshake.IsUnix(client.Conn) {
		certificate = nil
	}
	if err := client.ReadStartup(certificate); err != nil {
		return false, err
	}
	key, isCancel := client.Packet.CancelKey()
	if !isCancel {
		return true, nil
	}
	if target, ok := r.sessions.Load(key); ok {
		return false, target.(*session).interrupt(ctx)
	}
	// The session may go through another proxy, so pass the request on to Postgres.
	server, err := handshake.Dial(ctx, r.Upstream, client.Packet)
	if err != nil {
		return false, err
	}
	return false, server.Close()
}
