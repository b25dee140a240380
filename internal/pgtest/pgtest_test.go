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
		"SHOW fsync":                        "on",
		"SHOW cluster_name":                 `it's a \ test`,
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
