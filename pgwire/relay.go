package pgwire

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"runtime/debug"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

const (
	startupTimeout = time.Minute
	acceptPause    = 100 * time.Millisecond
)

// A Relay connects each client to Postgres, where the client logs in as itself.
type Relay struct {
	// Upstream gives the server's address and TLS settings. Its credentials are not used.
	Upstream *pgconn.Config
	// Claim sees the text of each statement that a logged-in client sends,
	// valid only during the call, and returns nil to have it relayed. It is
	// called from many sessions at once; memo is the one of Call.Memo.
	Claim func(database string, memo *any, sql []byte) *Statement
	// Logger receives the failures of sessions.
	Logger *slog.Logger

	sessions sync.Map // cancel key to *session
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

	fragile bool // its text reads differently in another encoding, or without standard strings
}

// Serve relays the listener's connections until ctx ends. It then closes them
// and the listener, and returns nil.
func (r *Relay) Serve(ctx context.Context, listener net.Listener) error {
	var sessions sync.WaitGroup
	defer sessions.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	for {
		client, err := listener.Accept()
		switch {
		case err == nil:
			sessions.Go(func() { r.guard(client, func() error { return r.open(ctx, client) }) })
		case !errors.Is(err, net.ErrClosed):
			// Such as too many open files, which passes.
			r.Logger.Warn("cannot accept a connection", "error", err)
			time.Sleep(acceptPause)
		case ctx.Err() == nil:
			return err
		default:
			return nil
		}
	}
}

// guard runs a part of a session and then closes the client's connection. A
// panic ends only that session.
func (r *Relay) guard(client net.Conn, run func() error) {
	defer func() {
		if p := recover(); p != nil {
			r.Logger.Error("session panicked", "client", client.RemoteAddr(), "panic", p, "stack", string(debug.Stack()))
		}
		_ = client.Close()
	}()
	if err := run(); err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, net.ErrClosed) {
		r.Logger.Debug("session ended", "client", client.RemoteAddr(), "error", err)
	}
}

func (r *Relay) open(ctx context.Context, client net.Conn) error {
	defer context.AfterFunc(ctx, func() { _ = client.Close() })()
	if err := client.SetDeadline(time.Now().Add(startupTimeout)); err != nil {
		return err
	}
	packet, err := readStartup(client)
	if err != nil {
		return err
	}
	if packet.code() == codeCancel {
		if target, ok := r.sessions.Load(packet.cancelKey()); ok {
			target.(*session).cancelCall()
		}
	}

	server, err := dial(ctx, r.Upstream)
	if err != nil && ctx.Err() != nil {
		return err
	}
	if err != nil {
		r.Logger.Warn("cannot connect to Postgres", "error", err)
		refusal := &Error{Code: "08006", Message: "pgsindi cannot connect to Postgres", Hint: "The proxy's log has the cause."}
		_, err = client.Write(refusal.encode("FATAL"))
		return err
	}
	defer func() { _ = server.Close() }()
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if _, err := server.Write(packet); err != nil {
		return err
	}

	if packet.code() == codeCancel {
		// The client takes the close to mean that its request has been acted on.
		if err := server.SetDeadline(time.Now().Add(startupTimeout)); err != nil {
			return err
		}
		_, err = io.Copy(io.Discard, server)
		return err
	}
	if err := client.SetDeadline(time.Time{}); err != nil {
		return err
	}
	return newSession(r, packet.database(), client, server).run(ctx)
}
