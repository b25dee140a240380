package pgwire

import (
	"bytes"
	"context"
	"io"
	"net"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/internal/pgtest"
	"github.com/pgsindi/pgsindi/pgwire/internal/frame"
)

// A farListener makes its clients seem to be on another host.
type farListener struct{ net.Listener }

type farConn struct{ net.Conn }

func (l farListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	return farConn{conn}, err
}

func (farConn) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4(192, 0, 2, 1)} }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// serve runs a relay for clients on another host, and returns its address. The relay has no Logger, which must not matter.
func serve(t *testing.T, pg *pgtest.Server, relay *Relay) string {
	var err error
	relay.Upstream, err = pgconn.ParseConfig(pg.URL("postgres", "postgres"))
	check(t, err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	go func() { _ = relay.Serve(t.Context(), farListener{listener}) }()
	return listener.Addr().String()
}

func TestClientFromAnotherHostNeedsAChallenge(t *testing.T) {
	pg, err := pgtest.Start(pgtest.Options{HBA: []string{"host all app 127.0.0.1/32 scram-sha-256"}})
	check(t, err)
	defer pg.Stop()
	direct, err := pgconn.Connect(t.Context(), pg.URL("postgres", "postgres"))
	check(t, err)
	address := serve(t, pg, &Relay{Claim: func(string, *any, []byte) *Statement { return nil }})

	// The client is refused, and the statement that it sends with its startup packet does not
	// reach Postgres. Otherwise creating the role again would fail.
	const create = "CREATE ROLE app LOGIN PASSWORD 'secret'"
	conn, err := net.Dial("tcp", address)
	check(t, err)
	defer conn.Close()
	startup := frame.Encode(nil, &pgproto3.StartupMessage{ProtocolVersion: 3<<16 | 99, Parameters: map[string]string{"user": "postgres"}})
	_, err = conn.Write(frame.Encode(startup, &pgproto3.Query{String: create}))
	check(t, err)
	if replies, _ := io.ReadAll(conn); !bytes.Contains(replies, []byte("--allow-trust")) {
		t.Errorf("got %q", replies)
	}
	check(t, direct.Exec(t.Context(), create).Close())

	_, err = pgconn.Connect(t.Context(), "postgres://app:secret@"+address+"/postgres")
	check(t, err)
}

func TestPanicEndsOneSession(t *testing.T) {
	pg, err := pgtest.Start(pgtest.Options{})
	check(t, err)
	defer pg.Stop()
	address := serve(t, pg, &Relay{Policy: Policy{AllowTrust: true}, Claim: func(_ string, _ *any, sql []byte) *Statement {
		switch string(sql) {
		case "SELECT 'in Claim'":
			panic("in Claim")
		case "SELECT 'in Answer'":
			return &Statement{Answer: func(context.Context, *Call) (*Result, error) { panic("in Answer") }}
		}
		return nil
	}})
	connect := func() *pgconn.PgConn {
		conn, err := pgconn.Connect(t.Context(), "postgres://postgres@"+address+"/postgres")
		check(t, err)
		return conn
	}

	bystander := connect()
	for _, sql := range []string{"SELECT 'in Claim'", "SELECT 'in Answer'"} {
		if victim := connect(); victim.Exec(t.Context(), sql).Close() == nil || !victim.IsClosed() {
			t.Errorf("%s: the session goes on", sql)
		}
		pgtest.Eventually(t, "its backend to end", func() bool {
			results, err := bystander.Exec(t.Context(), "SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'client backend'").ReadAll()
			if err != nil {
				t.Fatal(err)
			}
			return string(results[0].Rows[0][0]) == "1"
		})
	}
}
