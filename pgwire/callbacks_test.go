package pgwire

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/internal/pgtest"
)

// blockedSQL runs until the test releases advisory lock 1.
const blockedSQL = "SELECT pg_advisory_xact_lock(1)"

var errRelay = errors.New("leave the statement to Postgres")

type answerFunc = func(context.Context, *Call) (*Result, error)

// A callbackTest is a session through a relay that claims blockedSQL, and counts its callbacks.
type callbackTest struct {
	*testing.T
	direct, client *pgconn.PgConn
	idle, ended    atomic.Int32
}

func newCallbackTest(t *testing.T, pg *pgtest.Server, answer answerFunc) *callbackTest {
	c := &callbackTest{T: t}
	address := serve(t, pg, &Relay{Policy: Policy{AllowTrust: true}, Claim: func(_ string, _ *any, sql []byte) *Statement {
		if string(sql) != blockedSQL {
			return nil
		}
		return &Statement{Answer: func(ctx context.Context, call *Call) (*Result, error) {
			call.OnIdle(func() { c.idle.Add(1) })
			call.Afterwards(func() { c.ended.Add(1) })
			if _, err := call.Ask(); err != nil {
				return nil, err
			}
			return answer(ctx, call)
		}}
	}})
	connect := func(url string) *pgconn.PgConn {
		conn, err := pgconn.Connect(t.Context(), url)
		check(t, err)
		t.Cleanup(func() { _ = conn.Close(context.Background()) })
		return conn
	}
	c.direct, c.client = connect(pg.URL("postgres", "postgres")), connect("postgres://postgres@"+address+"/postgres")
	c.query("SELECT pg_advisory_lock(1)")
	return c
}

func (c *callbackTest) query(sql string) string {
	result := c.direct.ExecParams(c.Context(), sql, nil, nil, nil, nil).Read()
	check(c.T, result.Err)
	return string(result.Rows[0][0])
}

func (c *callbackTest) send(messages ...pgproto3.FrontendMessage) {
	for _, message := range messages {
		c.client.Frontend().Send(message)
	}
	check(c.T, c.client.Frontend().Flush())
}

// receive reads up to a ReadyForQuery, and returns the message of any error.
func (c *callbackTest) receive() (failure string) {
	for {
		message, err := c.client.ReceiveMessage(c.Context())
		check(c.T, err)
		switch message := message.(type) {
		case *pgproto3.ErrorResponse:
			failure = message.Message
		case *pgproto3.ReadyForQuery:
			return failure
		}
	}
}

func (c *callbackTest) awaitBlocked() {
	pgtest.Eventually(c.T, "the statement to wait for the lock", func() bool {
		return c.query("SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND NOT granted") == "1"
	})
}

func (c *callbackTest) expectCalls(idle, ended int32) {
	c.Helper()
	if c.idle.Load() != idle || c.ended.Load() != ended {
		c.Errorf("OnIdle and Afterwards have called back %d and %d times, want %d and %d", c.idle.Load(), c.ended.Load(), idle, ended)
	}
}

func TestCallbacks(t *testing.T) {
	pg, err := pgtest.Start(pgtest.Options{})
	check(t, err)
	defer pg.Stop()
	relayed := func(context.Context, *Call) (*Result, error) { return nil, errRelay }
	answers := map[string]answerFunc{
		"relayed":     relayed,
		"substituted": func(_ context.Context, c *Call) (*Result, error) { return c.Substitute(Query{SQL: blockedSQL}) },
		"held": func(_ context.Context, c *Call) (*Result, error) {
			return c.Run(Query{SQL: blockedSQL, Unprepared: true})
		},
	}
	parse := &pgproto3.Parse{Query: blockedSQL}
	protocols := map[string][]pgproto3.FrontendMessage{
		"simple":   {&pgproto3.Query{String: blockedSQL}},
		"extended": {parse, &pgproto3.Bind{}, &pgproto3.Execute{}, &pgproto3.Sync{}},
	}

	for name, answer := range answers {
		for protocol, messages := range protocols {
			t.Run("once Postgres has run it/"+name+"/"+protocol, func(t *testing.T) {
				c := newCallbackTest(t, pg, answer)
				c.send(messages...)
				c.awaitBlocked()
				c.expectCalls(0, 0)
				c.query("SELECT pg_advisory_unlock(1)")
				if failure := c.receive(); failure != "" {
					t.Fatal(failure)
				}
				c.expectCalls(1, 1)
			})
			t.Run("timeout/"+name+"/"+protocol, func(t *testing.T) {
				calls := make(chan *Call, 1)
				c := newCallbackTest(t, pg, func(ctx context.Context, call *Call) (*Result, error) {
					calls <- call
					return answer(ctx, call)
				})
				c.send(messages...)
				c.awaitBlocked()
				(<-calls).SetTimeout(time.Nanosecond)
				if failure := c.receive(); !strings.Contains(failure, "statement timeout") {
					t.Errorf("the statement ended with %q", failure)
				}
				c.expectCalls(1, 1)
				check(t, c.client.Exec(t.Context(), "SELECT 1").Close())
			})
		}
	}

	t.Run("bound but never executed", func(t *testing.T) {
		c := newCallbackTest(t, pg, relayed)
		c.send(parse, &pgproto3.Bind{})
		pgtest.Eventually(t, "the client to count as stalled", func() bool { return c.idle.Load() > 0 })
		c.expectCalls(1, 0)
		c.send(&pgproto3.Sync{})
		c.receive()
		c.expectCalls(1, 1)
	})
	t.Run("added after the statement has ended", func(t *testing.T) {
		calls := make(chan *Call, 1)
		c := newCallbackTest(t, pg, func(_ context.Context, call *Call) (*Result, error) {
			calls <- call
			return nil, &Error{Code: "22000", Message: "raised"}
		})
		c.send(protocols["simple"]...)
		c.receive()
		c.expectCalls(1, 1)
		(<-calls).Afterwards(func() { c.ended.Add(1) })
		c.expectCalls(1, 2)
	})
	t.Run("the client disconnects", func(t *testing.T) {
		c := newCallbackTest(t, pg, relayed)
		c.send(parse, &pgproto3.Bind{})
		pgtest.Eventually(t, "the client to count as stalled", func() bool { return c.idle.Load() > 0 })
		check(t, c.client.Conn().Close())
		pgtest.Eventually(t, "the callback", func() bool { return c.ended.Load() > 0 })
		c.expectCalls(1, 1)
	})
}

// A cancel request, such as that of SetTimeout, can hit the RELEASE that ends a call inside
// BEGIN. Here the RELEASE fails for another reason, which needs no lucky timing.
func TestRelayedQueryEndsIfReleaseFails(t *testing.T) {
	pg, err := pgtest.Start(pgtest.Options{})
	check(t, err)
	defer pg.Stop()
	c := newCallbackTest(t, pg, func(_ context.Context, call *Call) (*Result, error) {
		_, err := call.Ask(Query{SQL: "RELEASE pgsindi"})
		return nil, errors.Join(err, errRelay)
	})
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	check(t, c.client.Exec(ctx, "BEGIN").Close())
	if err := c.client.Exec(ctx, blockedSQL).Close(); err == nil || c.client.TxStatus() != 'E' {
		t.Fatalf("the statement ended with %v, in status %c", err, c.client.TxStatus())
	}
	c.expectCalls(1, 1)
	check(t, c.client.Exec(ctx, "ROLLBACK").Close())
}
