package pgwire

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"sync/atomic"
	"unicode/utf8"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
)

// A session is one client and its connection to Postgres.
type session struct {
	ctx            context.Context // ends with the session
	relay          *Relay
	database       string
	client, server net.Conn
	ways           []*pgconn.FallbackConfig // to the server
	pipeline       *pipeline
	serverGone     chan struct{}
	cancel         atomic.Pointer[context.CancelCauseFunc] // of the call in progress

	// Owned by the reply pump.
	replies   *pump
	cancelKey string
	asides    asides
	loggedIn  bool

	// Owned by the request pump.
	requests *pump
	prepared preparedCache
	portals  portals
	memo     any
	copy     copyTrail
	// Since its last Sync the client has sent an Execute; it has not, but a Bind has had us send some.
	executed, ranAhead bool
	busy               bool // with a claimed statement, which may take several transactions
}

func newSession(relay *Relay, v *visitor, server *upstream) *session {
	s := &session{
		relay: relay, database: v.packet.database(), client: v.conn, server: server.Conn, ways: server.ways,
		pipeline: newPipeline(), serverGone: make(chan struct{}), asides: asides{told: map[string]string{}},
		requests: newPump(v.ahead, v.conn, server.Conn), replies: newPump(server.first, server.Conn, v.conn),
	}
	// Like a Sync, the startup packet is answered by ReadyForQuery.
	s.pipeline.queue = []request{{kind: msgSync}}
	v.ahead, server.first = nil, nil
	return s
}

func (s *session) close() {
	_ = s.server.Close()
	s.relay.sessions.CompareAndDelete(s.cancelKey, s)
}

// run pumps until either side closes, or until a shutdown ends the session.
func (s *session) run(stopping, overdue context.Context) error {
	ctx, cancel := context.WithCancel(context.WithoutCancel(stopping))
	s.ctx = ctx
	defer context.AfterFunc(stopping, func() { s.finish(finishing) })()
	defer context.AfterFunc(overdue, s.cutOff)()
	go func() {
		defer close(s.serverGone)
		defer cancel()
		defer s.server.Close()
		s.relay.guard(s.client, s.pumpReplies)
	}()
	defer func() {
		if s.pipeline.reached() < ended {
			_, _ = s.server.Close(), s.client.Close()
		}
		<-s.serverGone
	}()
	err := s.pumpRequests(ctx)

	// A client that has only stopped sending, or stopped making sense, still gets its replies.
	half, ok := s.server.(interface{ CloseWrite() error })
	if ok && (errors.Is(err, io.EOF) || errors.Is(err, errFraming)) && s.requests.flush() == nil && half.CloseWrite() == nil {
		<-s.serverGone
	}
	return err
}

// interrupt cancels our own work for the session, and Postgres's.
func (s *session) interrupt(ctx context.Context) error {
	if cancel := s.cancel.Load(); cancel != nil {
		(*cancel)(errCanceled)
	}
	return s.cancelUpstream(ctx)
}

// cancelUpstream sends a cancel request, and returns when Postgres has signaled the backend.
func (s *session) cancelUpstream(ctx context.Context) error {
	server, err := dialServer(ctx, s.relay.Upstream, s.ways, cancelPacket(s.cancelKey))
	if err != nil {
		return err
	}
	return server.Close()
}

// pumpRequests copies the client's messages upstream until either side closes.
func (s *session) pumpRequests(ctx context.Context) error {
	for {
		if err := s.requests.next(); err != nil {
			return err
		}
		if err := s.resynchronize(); err != nil {
			return err
		}
		if err := s.passRequest(ctx); err != nil {
			return err
		}
		if s.busy {
			s.setBusy(false)
			s.finish(serving)
		}
	}
}

func (s *session) passRequest(ctx context.Context) error {
	switch s.requests.kind {
	case msgQuery:
		return s.passQuery(ctx)
	case msgParse:
		return s.passParse()
	case msgBind:
		return s.passBind(ctx)
	case msgExecute:
		s.executed, s.ranAhead = true, false
		return s.passPortalRequest()
	case msgDescribe:
		return s.passPortalRequest()
	case msgClose:
		return s.passClose()
	case msgSync:
		s.executed, s.ranAhead = false, false
		return s.forward(request{})
	case msgFunctionCall:
		if err := s.endOwnPipeline(); err != nil {
			return err
		}
		return s.forward(request{})
	case msgCopyData:
		return s.requests.forwardRun()
	}
	return s.requests.forward()
}

// forward relays the current message as the request r.
func (s *session) forward(r request) error {
	r.kind = s.requests.kind
	return s.submit(s.requests.forward, r)
}

// inspect returns the current message's body, or only its beginning if it is not for Claim to see.
func (s *session) inspect() (body []byte, whole bool, err error) {
	state, _ := s.pipeline.snapshot()
	if !state.loggedIn {
		// A client may send statements ahead of its login's outcome.
		if err := s.requests.flush(); err != nil {
			return nil, false, err
		}
		select {
		case <-s.pipeline.loggedIn:
		case <-s.serverGone:
			return nil, false, errServerGone
		}
	}
	if s.database == "" || s.requests.size > maxInspected {
		body, err = s.requests.prefix()
		return body, false, err
	}
	body, err = s.requests.body()
	return body, true, err
}

// endOwnPipeline comes before a request that would commit by itself. From
// Postgres 18 on it does not after an Execute, and so far there are only ours.
func (s *session) endOwnPipeline() error {
	if !s.ranAhead {
		return nil
	}
	s.ranAhead = false
	state, open, err := s.settle()
	if err != nil || !open || state.transaction != txExposed {
		return err
	}
	return s.send(new(batch).quiet(&pgproto3.Sync{}))
}

func (s *session) passQuery(ctx context.Context) error {
	if err := s.endOwnPipeline(); err != nil {
		return err
	}
	body, whole, err := s.inspect()
	if err != nil {
		return err
	}
	s.portals.forget(nil)
	sql, _ := cutString(body)
	if err := s.yieldPortals(sql); err != nil {
		return err
	}
	if whole && len(sql) == len(body)-1 {
		if answered, err := s.answerQuery(ctx, sql); answered || err != nil {
			return errors.Join(err, s.requests.drop())
		}
	}
	return s.forward(request{names: true})
}

func (s *session) claim(sql []byte) *Statement { return s.relay.Claim(s.database, &s.memo, sql) }

func (s *session) answerQuery(ctx context.Context, sql []byte) (answered bool, err error) {
	switch statement := s.claim(sql); {
	case statement == nil:
		return false, nil
	case statement.Script != nil:
		return s.runScript(ctx, sql, statement.Script)
	default:
		return (&Call{session: s, statement: statement, simple: true, text: string(sql)}).run(ctx)
	}
}

// isFragile reports whether a text reads differently in another encoding, or without standard strings.
func isFragile(sql []byte) bool {
	return slices.ContainsFunc(sql, func(c byte) bool { return c == '\\' || c >= utf8.RuneSelf })
}

func (s *session) passParse() error {
	body, whole, err := s.inspect()
	if err != nil {
		return err
	}
	name, rest := cutString(body)
	sql, types := cutString(rest)
	if err := s.yieldPortals(sql); err != nil {
		return err
	}
	s.prepared.forgetIfNamed(name)
	r := request{kind: msgParse, names: true, name: string(significant(name))}
	if whole && (r.name == "" || s.pipeline.mayClaim()) {
		r.statement = s.claim(sql)
	}
	if r.statement == nil || r.statement.Answer == nil {
		r.statement = nil
		return s.forward(r)
	}
	if r.statement.size = len(sql); r.statement.StandIn == "" {
		r.statement.fragile = isFragile(sql)
		return s.forward(r)
	}
	standIn := append([]byte(r.name+"\x00"+r.statement.StandIn+"\x00"), types...)
	return errors.Join(s.send(&batch{bytes: appendMessage(nil, msgParse, standIn), requests: []request{r}}), s.requests.drop())
}

func (s *session) passBind(ctx context.Context) error {
	prefix, err := s.requests.prefix()
	if err != nil {
		return err
	}
	portal, rest := cutString(prefix)
	name, rest := cutString(rest)
	s.portals.forget(portal)
	statement, uncertain := s.pipeline.lookup(name)
	if statement == nil && !uncertain || s.database == "" || len(rest) == 0 || s.requests.size > maxInspected {
		return s.forward(request{})
	}

	body, err := s.requests.body()
	if err != nil {
		return err
	}
	call := &Call{session: s}
	if !decodeWhole(&call.bind, body) {
		return s.forward(request{})
	}
	if answered, err := call.run(ctx); answered || err != nil {
		return errors.Join(err, s.requests.drop())
	}
	return s.forward(request{})
}

func (s *session) passClose() error {
	body, err := s.requests.prefix()
	if err != nil || len(body) == 0 {
		return errors.Join(err, s.forward(request{}))
	}
	name, _ := cutString(body[1:])
	if body[0] == 'P' {
		s.portals.forget(name)
		return s.forward(request{})
	}
	s.prepared.forgetIfNamed(name)
	return s.forward(request{names: true, name: string(significant(name))})
}
