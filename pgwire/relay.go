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
)

// The defaults of Policy.
const (
	DefaultMaxClients   = 5000
	DefaultLoginTimeout = time.Minute
)

const acceptPause = 100 * time.Millisecond

// A Policy says which clients get a session, and how.
type Policy struct {
	// Certificate, if set, gives the one to show in each TLS handshake.
	Certificate func() *tls.Certificate
	// RequireTLS refuses logins over TCP without it.
	RequireTLS bool
	// TakePasswords has a client inside TLS send its password, where its SCRAM exchange could not be relayed.
	TakePasswords bool
	// AllowTrust admits the clients that Postgres admits only because they come through the relay.
	AllowTrust bool
	// MaxClients bounds the sessions, and apart from them the cancel requests and the connections that have yet to send their packet.
	MaxClients int
	// LoginTimeout bounds the time from a connection to the end of its login.
	LoginTimeout time.Duration
	// ShutdownTimeout is for how long transactions may go on once Serve's context has ended.
	ShutdownTimeout time.Duration
}

// A Relay connects each client to Postgres, where the client logs in as itself.
type Relay struct {
	// Upstream gives the server's address and TLS settings. Its credentials are not used.
	Upstream *pgconn.Config
	// Claim sees the text of each statement that a logged-in client sends,
	// valid only during the call, and returns nil to have it relayed. It is
	// called from many sessions at once; memo is the one of Call.Memo.
	Claim func(database string, memo *any, sql []byte) *Statement
	// Logger receives the failures of sessions. If it is nil, slog.Default does.
	Logger *slog.Logger

	Policy

	sessions          sync.Map // cancel key to *session
	visitors, clients atomic.Int64
}

// A Statement is one that Claim wants to answer. Each claim makes a new one.
type Statement struct {
	// StandIn, if set, is prepared in place of the client's text. It gives the
	// parameters and columns of a statement that Postgres does not know.
	StandIn string
	// Answer runs each time the statement is bound. It returns the result of
	// its last Try, Finish, Run or Substitute, or else an error: an *Error is raised in
	// the client's session, and any other leaves the statement to Postgres.
	Answer func(context.Context, *Call) (*Result, error)
	// Script, in place of Answer, has a Query message run in these pieces.
	Script []Piece

	size    int  // of its text
	fragile bool // its text reads differently in another encoding, or without standard strings
}

// Serve relays the listener's connections until ctx ends. It then closes the
// listener, ends each session once that is outside a transaction or
// ShutdownTimeout has passed, and returns nil. It may run on several listeners at once.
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
		case err == nil && r.enter(&r.visitors):
			sessions.Go(func() { r.guard(client, func() error { return r.open(ctx, overdue, client) }) })
		case err == nil:
			_ = client.Close()
		case !errors.Is(err, net.ErrClosed):
			// Such as too many open files, which passes.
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

// enter counts a connection, unless there are too many.
func (r *Relay) enter(count *atomic.Int64) bool {
	if count.Add(1) <= int64(cmp.Or(r.MaxClients, DefaultMaxClients)) {
		return true
	}
	count.Add(-1)
	return false
}

// guard runs a part of a session and then closes the client's connection. A
// panic ends only that session.
func (r *Relay) guard(client net.Conn, run func() error) {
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

// open takes a connection from its first byte to its end.
func (r *Relay) open(stopping, overdue context.Context, client net.Conn) (err error) {
	v := &visitor{conn: quickened(client)}
	defer func() {
		if refusal, ok := errors.AsType[*Error](err); ok {
			_ = client.SetDeadline(time.Now().Add(partingTime))
			_, _ = v.conn.Write(refusal.encode("FATAL"))
		}
		_ = v.conn.Close()
	}()
	deadline := time.Now().Add(cmp.Or(r.LoginTimeout, DefaultLoginTimeout))
	loggingIn, cancel := context.WithDeadline(stopping, deadline)
	defer cancel()
	_ = client.SetDeadline(deadline)
	admitted := context.AfterFunc(stopping, func() { _ = client.Close() })
	defer admitted()

	if wantsSession, err := r.receive(loggingIn, v); !wantsSession {
		return err
	}
	if r.RequireTLS && v.certificate == nil && !isUnix(client) {
		return errNeedsTLS
	}
	if !r.enter(&r.clients) {
		const tooManyConnections = "53300"
		return &Error{
			Code: tooManyConnections, Message: fmt.Sprintf("pgsindi has too many clients already: its limit is %d", cmp.Or(r.MaxClients, DefaultMaxClients)),
			Hint: "Raise --max-clients, or put a pooler in front.",
		}
	}
	defer r.clients.Add(-1)

	server, err := dial(loggingIn, r.Upstream, v.packet)
	if err != nil {
		if stopping.Err() == nil {
			r.logger().Warn("cannot connect to Postgres", "error", err)
		}
		return &Error{Code: "08006", Message: "pgsindi cannot connect to Postgres", Hint: "The proxy's log has the cause."}
	}
	_ = server.SetDeadline(deadline)
	s := newSession(r, v, server)
	defer s.close()
	unhook := context.AfterFunc(stopping, func() { _ = server.Close() })
	if err := s.logIn(v); !unhook() || err != nil || !admitted() {
		return err
	}
	cancel()
	return s.run(stopping, overdue)
}

// receive reads a visitor's packet, and sees a cancel request through.
func (r *Relay) receive(ctx context.Context, v *visitor) (wantsSession bool, err error) {
	defer r.visitors.Add(-1)
	certificate := r.Certificate
	if isUnix(v.conn) {
		certificate = nil
	}
	if err := v.greet(certificate); err != nil || v.packet.code() != codeCancel {
		return err == nil, err
	}
	if target, ok := r.sessions.Load(v.packet.cancelKey()); ok {
		return false, target.(*session).interrupt(ctx)
	}
	// Its session may be another proxy's.
	server, err := dial(ctx, r.Upstream, v.packet)
	if err != nil {
		return false, err
	}
	return false, server.Close()
}
