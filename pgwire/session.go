package pgwire

import (
	"context"
	"errors"
	"io"
	"net"
	"sync/atomic"

	"github.com/pgsindi/pgsindi/pgwire/internal/frame"
	"github.com/pgsindi/pgsindi/pgwire/internal/handshake"
	"github.com/pgsindi/pgsindi/pgwire/internal/pipeline"
)

// A session is one client and its connection to Postgres.
type session struct {
	ctx        context.Context // ends with the session
	relay      *Relay
	client     net.Conn
	server     *handshake.Server
	pipeline   *pipeline.Pipeline
	serverGone chan struct{}                           // closed when the reply pump has stopped
	cancel     atomic.Pointer[context.CancelCauseFunc] // ends the context of the Answer that is running

	// These fields belong to the reply pump. cancelKey is constant after the login.
	replies   *frame.Pump
	cancelKey string
	async     asyncMessages
	loggedIn  bool

	// These fields belong to the request pump.
	requests  *frame.Pump
	database  string // empty if the session is only relayed, and nothing in it is claimed
	prepared  preparedCache
	portals   portals
	memo      any
	copy      copyHistory
	answering bool // a copy of what the pipeline was told, which can be read without its lock
	// Since the client's last Sync: the client has sent an Execute, or only the relay has.
	clientExecuted, onlyRelayExecuted bool
}

func newSession(relay *Relay, client *handshake.Client, server *handshake.Server) *session {
	s := &session{
		relay: relay, database: client.Packet.Database(), client: client.Conn, server: server,
		pipeline: pipeline.New(), serverGone: make(chan struct{}), async: asyncMessages{reported: map[string]string{}},
		requests: frame.NewPump(client.Unread, client.Conn, server.Conn), replies: frame.NewPump(server.Unread, server.Conn, client.Conn),
	}
	client.Unread, server.Unread = nil, nil
	return s
}

// logIn relays the first part of the login, in which the relay may refuse the client. The pumps relay the rest.
func (s *session) logIn(client *handshake.Client) error {
	login := handshake.Login{
		Client: client, Server: s.server, Requests: s.requests, Replies: s.replies, PassReply: s.passReply, Settings: s.async.reported,
		AllowTrust: s.relay.AllowTrust, TakePasswords: s.relay.TakePasswords,
	}
	return login.Run()
}

func (s *session) close() {
	_ = s.server.Close()
	s.relay.sessions.CompareAndDelete(s.cancelKey, s)
}

// run runs both pumps until either side closes. Once stopping is done, the session
// ends as soon as it is idle. Once overdue is done, it ends at once.
func (s *session) run(stopping, overdue context.Context) error {
	ctx, cancel := context.WithCancel(context.WithoutCancel(stopping))
	s.ctx = ctx
	defer context.AfterFunc(stopping, func() { s.advance(pipeline.Stopping) })()
	defer context.AfterFunc(overdue, s.terminate)()
	go func() {
		defer close(s.serverGone)
		defer cancel()
		defer s.server.Close()
		s.relay.runAndClose(s.client, s.pumpReplies)
	}()
	defer func() {
		// In a shutdown the reply pump closes the connections, after it has told the client.
		if s.pipeline.Phase() < pipeline.Ended {
			_, _ = s.server.Close(), s.client.Close()
		}
		<-s.serverGone
	}()
	err := s.pumpRequests(ctx)

	// A client that has half-closed its connection, or sent an invalid length, still gets the replies that are due.
	half, ok := s.server.Conn.(interface{ CloseWrite() error })
	if ok && (errors.Is(err, io.EOF) || errors.Is(err, frame.ErrLength)) && s.requests.Flush() == nil && half.CloseWrite() == nil {
		<-s.serverGone
	}
	return err
}

// interrupt cancels the running Answer, if there is one, and the statement that Postgres is running.
func (s *session) interrupt(ctx context.Context) error {
	if cancel := s.cancel.Load(); cancel != nil {
		(*cancel)(errCanceled)
	}
	return s.server.Cancel(ctx, s.cancelKey)
}
