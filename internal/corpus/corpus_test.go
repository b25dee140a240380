package corpus_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/bigann"
	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
)

const dimensions = 30000

func openSet(t *testing.T, documents []bigann.Vector) *bigann.Set {
	t.Helper()
	dir := t.TempDir()
	for name, vectors := range map[string][]bigann.Vector{bigann.BaseFile: documents, bigann.QueriesFile: documents[:1]} {
		if err := os.WriteFile(filepath.Join(dir, name), bigann.EncodeCSR(dimensions, vectors), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	set, err := bigann.Open(dir)
	if err != nil {
		t.Fatal(err)
	}
	return set
}

func TestLoad(t *testing.T) {
	server, err := pgtest.Start(pgtest.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer server.Stop()
	conn, err := pgx.Connect(t.Context(), server.URL("postgres", "postgres"))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close(t.Context())
	if _, err := conn.Exec(t.Context(), "CREATE EXTENSION vector"); err != nil {
		t.Fatal(err)
	}

	// There are enough rows for several COPY messages, and the first is empty.
	documents := make([]bigann.Vector, 20000)
	for id := 1; id < len(documents); id++ {
		documents[id] = bigann.Vector{Terms: []int32{0, int32(id)}, Weights: []float32{-0.1, 1e-7}}
	}
	set := openSet(t, documents)

	for columnType, want := range map[corpus.Type]string{
		corpus.Sparsevec: "{1:-0.1,12346:1e-07}/30000",
		corpus.JSONB:     `{"0": -0.1, "12345": 0.0000001}`,
	} {
		t.Run(string(columnType), func(t *testing.T) {
			name := `My "` + string(columnType)
			var reported int64
			options := corpus.Options{Table: name, Type: columnType, Progress: func(rows int64) { reported = rows }}
			if err := corpus.Load(t.Context(), conn, set, options); err != nil {
				t.Fatal(err)
			}
			table := pgx.Identifier{name}.Sanitize()
			var id, tenant, count int64
			var text string
			err := conn.QueryRow(t.Context(),
				"SELECT id, tenant_id, embedding::text, (SELECT count(*) FROM "+table+") FROM "+table+" WHERE embedding = $1",
				columnType.Literal(documents[12345], dimensions)).Scan(&id, &tenant, &text, &count)
			if err != nil {
				t.Fatal(err)
			}
			if id != 12345 || tenant != 45 || text != want {
				t.Errorf("row = %d, %d, %s; want 12345, 45, %s", id, tenant, text, want)
			}
			if count != set.Rows || reported != set.Rows {
				t.Errorf("loaded %d rows and reported %d, want %d", count, reported, set.Rows)
			}
		})
	}

	t.Run("bad row", func(t *testing.T) {
		documents[19999].Terms[1] = dimensions
		err := corpus.Load(t.Context(), conn, openSet(t, documents), corpus.Options{Table: "bad", Type: corpus.JSONB})
		if err == nil || !strings.Contains(err.Error(), "base.csr: row 19999") {
			t.Errorf("error = %v, want one that names the file and the row", err)
		}
		var exists bool
		if err := conn.QueryRow(t.Context(), "SELECT to_regclass('bad') IS NOT NULL").Scan(&exists); err != nil || exists {
			t.Errorf("table exists = %v, %v; want none", exists, err)
		}
	})
}
