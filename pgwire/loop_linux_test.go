//go:build linux && (amd64 || arm64)

package pgwire

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/internal/pgtest"
)

// A loopSite is a relay whose sessions share one loop. It answers "SELECT 'claimed'" with an error.
type loopSite struct {
	relay   *Relay
	address string
	stop    context.CancelFunc
}

func newLoopSite(t *testing.T) *loopSite {
	pg, err := pgtest.Start(pgtest.Options{})
	check(t, err)
	t.Cleanup(pg.Stop)
	relay := &Relay{Logger: slog.New(slog.DiscardHandler), Policy: Policy{ShutdownTimeout: time.Second}}
	relay.Claim = func(_ string, _ *any, sql []byte) *Statement {
		switch string(sql) {
		case "SELECT 'panic'":
			panic("in Claim")
		case "SELECT 'claimed'":
			return &Statement{Answer: func(_ context.Context, c *Call) (*Result, error) {
				_, err := c.Ask(Query{SQL: "SELECT 1"})
				return nil, errors.Join(err, &Error{Code: "P0001", Message: "answered"})
			}}
		}
		return nil
	}
	relay.makeLoops.Do(func() { relay.loops = make([]loop, 1) })
	relay.Upstream, err = pgconn.ParseConfig(pg.URL("postgres", "postgres"))
	check(t, err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	ctx, stop := context.WithCancel(t.Context())
	var serving sync.WaitGroup
	serving.Go(func() { _ = relay.Serve(ctx, listener) })
	t.Cleanup(serving.Wait)
	return &loopSite{relay, listener.Addr().String(), stop}
}

type loopClient struct {
	t *testing.T
	net.Conn
	frontend *pgproto3.Frontend
	session  *session
}

func (s *loopSite) connect(t *testing.T) *loopClient {
	conn, err := net.Dial("tcp", s.address)
	check(t, err)
	t.Cleanup(func() { conn.Close() })
	check(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	c := &loopClient{t: t, Conn: conn, frontend: pgproto3.NewFrontend(conn, conn)}
	c.send(&pgproto3.StartupMessage{ProtocolVersion: pgproto3.ProtocolVersion30, Parameters: map[string]string{"user": "postgres"}})
	for c.session == nil {
		reply, err := c.frontend.Receive()
		check(t, err)
		if key, ok := reply.(*pgproto3.BackendKeyData); ok {
			found, _ := s.relay.sessions.Load(string(encode(nil, key)[headerSize:]))
			c.session = found.(*session)
		}
	}
	c.want("Z")
	return c
}

func (c *loopClient) send(messages ...pgproto3.FrontendMessage) {
	var bytes []byte
	for _, message := range messages {
		bytes = encode(bytes, message)
	}
	_, err := c.Write(bytes)
	check(c.t, err)
}

// want reads replies of the given kinds, where "." is the connection's end.
func (c *loopClient) want(kinds string) {
	c.t.Helper()
	for i := range len(kinds) {
		got := byte('.')
		reply, err := c.frontend.Receive()
		if errors.Is(err, os.ErrDeadlineExceeded) {
			got = '?'
		} else if err == nil {
			got = encode(nil, reply)[0]
		}
		if got != kinds[i] {
			c.t.Fatalf("reply %d is %c, want %c: %.200v, %v", i, got, kinds[i], reply, err)
		}
	}
}

func (c *loopClient) ask(sql, kinds string) {
	c.t.Helper()
	c.send(&pgproto3.Query{String: sql})
	c.want(kinds)
}

func isLent(conn net.Conn) bool {
	s := conn.(*socket)
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.loan != nil
}

// warm sends plain queries until both pumps are lent.
func (c *loopClient) warm() *loopClient {
	c.t.Helper()
	for !isLent(c.session.client) || !isLent(c.session.server) {
		c.ask("SELECT 1", "TDCZ")
	}
	return c
}

func descriptors(t *testing.T) int {
	entries, err := os.ReadDir("/proc/self/fd")
	check(t, err)
	return len(entries)
}

func TestSessionsLeaveALoop(t *testing.T) {
	s := newLoopSite(t)
	bystander := s.connect(t)
	before := descriptors(t)
	long := "SELECT '" + strings.Repeat("x", 3*bufferSize) + "'"
	for name, leave := range map[string]func(*loopClient){
		"a claimed Query": func(c *loopClient) { c.ask("SELECT 'claimed'", "EZ") },
		"a claimed Bind behind a plain one": func(c *loopClient) {
			c.send(&pgproto3.Parse{Name: "s", Query: "SELECT 'claimed'"}, &pgproto3.Sync{})
			c.want("1Z")
			c.warm().send(&pgproto3.Parse{Query: "SELECT 1"}, &pgproto3.Bind{}, &pgproto3.Execute{},
				&pgproto3.Bind{PreparedStatement: "s"}, &pgproto3.Execute{}, &pgproto3.Sync{})
			c.want("12DCEZ")
		},
		"a long message": func(c *loopClient) { c.ask(long, "TDCZ") },
		"a long reply":   func(c *loopClient) { c.ask("SELECT generate_series(1, 9000)", "T"+strings.Repeat("D", 9000)+"CZ") },
		"half a message": func(c *loopClient) {
			query := encode(nil, &pgproto3.Query{String: "SELECT 1"})
			for _, cut := range []int{2, headerSize, len(query) - 1} {
				_, _ = c.warm().Write(slices.Concat(query, query[:cut]))
				c.want("TDCZ")
				_, _ = c.Write(query[cut:])
				c.want("TDCZ")
			}
		},
		"COPY": func(c *loopClient) {
			c.ask("CREATE TEMP TABLE t (n int); COPY t FROM STDIN", "CG")
			c.send(&pgproto3.CopyData{Data: []byte("1\n")}, &pgproto3.CopyDone{})
			c.want("CZ")
			c.warm().ask("COPY t TO STDOUT", "HdcCZ")
		},
		"a pause": func(c *loopClient) {
			c.ask("LISTEN news", "CZ")
			pgtest.Eventually(c.t, "the loop to end", func() bool { return !isLent(c.session.server) })
			bystander.ask("NOTIFY news", "CZ")
			c.want("A")
		},
	} {
		t.Run(name, func(t *testing.T) {
			c := s.connect(t).warm()
			leave(c)
			c.warm().ask("SELECT nonsense", "EZ")
		})
	}
	for name, end := range map[string]func(*loopClient){
		"a panic":       func(c *loopClient) { c.ask("SELECT 'panic'", ".") },
		"a bad length":  func(c *loopClient) { _, _ = io.WriteString(c, "Q\x00\x00\x00\x03"); c.want(".") },
		"a reset":       func(c *loopClient) { _, _ = c.Conn.(*net.TCPConn).SetLinger(0), c.Close() },
		"a fatal error": func(c *loopClient) { c.ask("SELECT pg_terminate_backend(pg_backend_pid()), pg_sleep(60)", "TE.") },
		"the end of data": func(c *loopClient) {
			c.send(&pgproto3.Query{String: "SELECT pg_sleep(0.01)"})
			check(c.t, c.Conn.(*net.TCPConn).CloseWrite())
			c.want("TDCZ.")
		},
	} {
		t.Run(name, func(t *testing.T) {
			end(s.connect(t).warm())
			pgtest.Eventually(t, "the session to end", func() bool { return s.relay.Clients() == 1 })
			bystander.warm()
		})
	}
	pgtest.Eventually(t, "the descriptors to be closed", func() bool { return descriptors(t) <= before })
}

// Each of its replies is small, so it is the loop that finds its connection full.
func TestDeafClientHoldsUpNoLoop(t *testing.T) {
	s := newLoopSite(t)
	deaf, bystander := s.connect(t), s.connect(t)
	client := deaf.session.client.(*socket)
	blocked := func() bool {
		client.mu.Lock()
		defer client.mu.Unlock()
		return client.holds > 0
	}
	deaf.warm()
	sent := 0
	for ; !blocked(); sent++ {
		deaf.send(&pgproto3.Query{String: fmt.Sprintf("SELECT repeat('%d', 7000)", sent%10)})
		for !blocked() && !deaf.isSettled() {
			bystander.ask("SELECT 1", "TDCZ")
		}
	}
	bystander.warm()
	for i := range sent {
		deaf.want("T")
		reply, err := deaf.frontend.Receive()
		check(t, err)
		if string(reply.(*pgproto3.DataRow).Values[0]) != strings.Repeat(fmt.Sprint(i%10), 7000) {
			t.Fatalf("reply %d is garbled", i)
		}
		deaf.want("CZ")
	}
}

func (c *loopClient) isSettled() bool {
	time.Sleep(100 * time.Microsecond) // for the request to arrive; if it has not, replies only come in larger runs
	_, settled := c.session.pipeline.snapshot()
	return settled
}

func TestLoopHeedsTheLimitOnRequests(t *testing.T) {
	s := newLoopSite(t)
	bystander, c := s.connect(t), s.connect(t)
	bystander.ask("SELECT pg_advisory_lock(1)", "TDCZ")
	c.warm().send(&pgproto3.Query{String: "SELECT pg_advisory_lock(1)"})
	// Each run is read by itself, since a full buffer would end the loan.
	const run = 1000
	sent := 0
	for ; sent < maxInFlight; sent += run {
		c.send(slices.Repeat([]pgproto3.FrontendMessage{&pgproto3.Sync{}}, run)...)
		for n := 0; n < min(sent+run, maxInFlight); n, _ = c.session.pipeline.backlog() {
			bystander.ask("SELECT 1", "TDCZ")
		}
	}
	bystander.warm().ask("SELECT pg_advisory_unlock(1)", "TDCZ")
	c.want("TDCZ" + strings.Repeat("Z", sent))
}

func TestShutdownReachesIntoALoop(t *testing.T) {
	s := newLoopSite(t)
	idle, committing, overdue := s.connect(t), s.connect(t), s.connect(t)
	committing.ask("BEGIN", "CZ")
	overdue.ask("BEGIN", "CZ")
	overdue.warm()
	committing.warm()
	idle.warm()
	s.stop()
	idle.want("E.")
	committing.ask("COMMIT", "CZE.")
	for overdue.session.pipeline.reached() < ended {
		_, _ = overdue.Write(encode(nil, &pgproto3.Flush{})) // which keeps it in the loop
		time.Sleep(time.Millisecond)
	}
	overdue.want("E.")
}

func TestCrowdSharesALoop(t *testing.T) {
	s := newLoopSite(t)
	var crowd []*loopClient
	for range 2 * maxBatch {
		crowd = append(crowd, s.connect(t))
	}
	for range 2 * lendAfter {
		for _, c := range crowd {
			c.send(&pgproto3.Parse{Query: "SELECT 1"}, &pgproto3.Bind{}, &pgproto3.Execute{}, &pgproto3.Sync{})
		}
		for _, c := range crowd {
			c.want("12DCZ")
		}
	}
}
