package pgtest_test

import (
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/pgtest"
)

func TestServer(t *testing.T) {
	server, err := pgtest.Start(pgtest.Options{
		Settings: map[string]string{"cluster_name": `it's a \ test`},
		HBA:      []string{"host template1 all 127.0.0.1/32 reject"},
		Durable:  true,
	})
	if err != nil {
		t.Fatal(err)
	}
	defer server.Stop()

	connect := func() *pgx.Conn {
		conn, err := pgx.Connect(t.Context(), server.URL("postgres", "postgres"))
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = conn.Close(t.Context()) })
		return conn
	}
	if _, err := connect().Exec(t.Context(), "CREATE EXTENSION vector"); err != nil {
		t.Fatal(err)
	}
	if err := server.Restart(t.Context(), false, nil); err != nil {
		t.Fatal(err)
	}

	conn := connect()
	for query, want := range map[string]string{
		"SELECT '{1:2}/3'::sparsevec::text": "{1:2}/3",
		"SHOW wal_level":                    "logical",
		"SHOW server_encoding":              "UTF8",
		"SHOW ssl_library":                  "OpenSSL",
		"SELECT (timestamptz '2020-01-01 00:00Z' AT TIME ZONE 'Asia/Tokyo')::time::text": "09:00:00",
		"SHOW fsync":        "on",
		"SHOW cluster_name": `it's a \ test`,
	} {
		var got string
		if err := conn.QueryRow(t.Context(), query).Scan(&got); err != nil || got != want {
			t.Errorf("%s = %q, %v; want %q", query, got, err, want)
		}
	}
	if _, err := pgx.Connect(t.Context(), server.URL("postgres", "template1")); err == nil {
		t.Error("the HBA line did not reject a connection")
	}
	if log := server.Log(); !strings.Contains(log, "pg_hba.conf rejects") {
		t.Errorf("the log lacks the rejected connection:\n%s", log)
	}
}

func TestServersAreIndependent(t *testing.T) {
	// start fails if a server has the table that an earlier one made.
	start := func(options pgtest.Options) (identifier int64) {
		server, err := pgtest.Start(options)
		if err != nil {
			t.Fatal(err)
		}
		defer server.Stop()
		conn, err := pgx.Connect(t.Context(), server.URL("postgres", "postgres"))
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close(t.Context())
		if _, err := conn.Exec(t.Context(), "CREATE TABLE made (); CHECKPOINT"); err != nil {
			t.Fatal(err)
		}
		if err := conn.QueryRow(t.Context(), "SELECT system_identifier FROM pg_control_system()").Scan(&identifier); err != nil {
			t.Fatal(err)
		}
		return identifier
	}
	first, second, own := start(pgtest.Options{}), start(pgtest.Options{}), start(pgtest.Options{OwnIdentifier: true})
	if first != second || own == first {
		t.Errorf("the identifiers are %d, %d and %d; want only the last to differ", first, second, own)
	}
}
