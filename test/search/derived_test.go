package search

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgsindi/pgsindi/planner"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

// These tests run the planner's statements directly on Postgres, so that each kind is sure to run.

// tenantKey describes the primary key (tenant, id).
func tenantKey(partitioned bool) []planner.KeyColumn {
	const equals = "OPERATOR(pg_catalog.=)"
	return []planner.KeyColumn{{Name: "tenant", Equals: equals, Partitions: partitioned}, {Name: "id", Equals: equals, Partitions: partitioned}}
}

// derivedStatements returns, by kind, the statements that read the table of a search without parameters of its own.
func derivedStatements(t *testing.T, sql, schema string, key []planner.KeyColumn) map[string]string {
	t.Helper()
	plan, _ := planner.New().Plan([]byte(sql), false)
	if plan == nil || plan.Searches[0].Reason != nil {
		t.Fatalf("%s is no search that the index can answer", sql)
	}
	search := plan.Searches[0]
	draft, statements := plan.Draft().Qualify(search, schema), map[string]string{}
	for name, kind := range map[string]planner.RewriteKind{
		"restricted": planner.Restricted, "unrestricted": planner.Unrestricted, "best": planner.Best, "zeros": planner.Zeros,
		"nulls": planner.Nulls, "passing": planner.Passing, "estimate": planner.Estimate, "width": planner.Width,
	} {
		statements[name], _ = draft.Rewrite(kind, search, key)
	}
	statements["pinned"], _ = draft.Pin(search, key).SQL()
	for name, statement := range statements {
		if statement == "" {
			t.Fatalf("%s has no %s statement", sql, name)
		}
	}
	return statements
}

// runDerived runs a derived statement for the rows 1 to 3 of tenant 7, and then a query about what the transaction has done.
func runDerived(s *harness.Session, statement, question string) []string {
	s.T.Helper()
	values := [][]byte{[]byte(`{"a": 1}`), nil, []byte("3"), []byte("0"), nil, []byte("{7,7,7}"), []byte("{1,2,3}")}
	types := []uint32{pgtype.JSONBOID, pgtype.TextOID, pgtype.Int8OID, pgtype.Int8OID, pgtype.Float8OID, pgtype.Int4ArrayOID, pgtype.Int4ArrayOID}
	s.Exec("BEGIN")
	defer s.Exec("COMMIT")
	if err := s.Conn.PgConn().ExecParams(ctx, statement, values, types, nil, nil).Read().Err; err != nil {
		s.T.Fatalf("%s: %v", statement, err)
	}
	return s.Rows(question)
}

const lockedTables = `SELECT relation::regclass::text FROM pg_locks JOIN pg_class c ON c.oid = relation
	WHERE pid = pg_backend_pid() AND relkind = 'r' AND relname LIKE 'docs%' ORDER BY 1`

func TestDerivedStatementsLockOnlyTheClientsPartitions(t *testing.T) {
	s := harness.NewSite(t)
	s.Direct.Exec(`CREATE TABLE docs (tenant int, id int, kind int, embedding jsonb, PRIMARY KEY (tenant, id)) PARTITION BY LIST (tenant);
		CREATE TABLE kinds AS SELECT 1 AS kind, 7 AS tenant`)
	const tenants = 10
	for tenant := range tenants {
		s.Direct.Exec(fmt.Sprintf(`CREATE TABLE docs_%[1]d PARTITION OF docs FOR VALUES IN (%[1]d) PARTITION BY RANGE (id);
			CREATE TABLE docs_%[1]d_low PARTITION OF docs_%[1]d FOR VALUES FROM (0) TO (50);
			CREATE TABLE docs_%[1]d_high PARTITION OF docs_%[1]d FOR VALUES FROM (50) TO (100)`, tenant))
	}
	s.Direct.Exec(`INSERT INTO docs SELECT n / 100, n % 100, n % 2, jsonb_build_object('a', n) FROM generate_series(0, 999) n; ANALYZE docs`)
	for _, from := range []string{
		"docs WHERE tenant = 7",
		"docs d WHERE d.tenant = 7 AND kind = 1 AND id < 50",
		"docs WHERE tenant = 7 AND kind = 1 OR tenant = 8 AND kind = 0",
		"docs WHERE tenant IN (6, 7) AND NOT (id >= 50)",
		"docs WHERE tenant = ANY ('{6,7}')",
		"docs WHERE tenant BETWEEN 6 AND 8",
		"docs WHERE (tenant, id) = (7, 1)",
		"docs WHERE (tenant, kind) IN ((7, 1), (8, 0))",
		"docs WHERE tenant = kind + 6 AND id = 1",
		"docs JOIN kinds k ON k.kind = docs.kind AND docs.tenant = 7",
		"docs JOIN kinds k ON k.kind = docs.kind WHERE docs.tenant = 7",
		"docs JOIN kinds k ON k.tenant = docs.tenant WHERE k.tenant = 7",
		"docs JOIN kinds USING (tenant) WHERE tenant = 7",
	} {
		sql := "SELECT * FROM " + from + " ORDER BY sparse_ip(embedding, $1) LIMIT 3"
		want := runDerived(s.Direct, sql, lockedTables)
		if len(want) == 0 || len(want) == 2*tenants {
			t.Fatalf("%s locks %d partitions by itself", sql, len(want))
		}
		for name, statement := range derivedStatements(t, sql, "public", tenantKey(true)) {
			if got := runDerived(s.Direct, statement, lockedTables); !slices.Equal(got, want) {
				t.Errorf("the %s statement of %s locks %s, not %s", name, sql, strings.Join(got, " "), strings.Join(want, " "))
			}
		}
	}
}

// If the statistics have never seen a tenant, Postgres expects one row from a scan of all its rows. A hidden
// condition withstands that. On a partitioned table the condition has to be visible, and needs statistics.
func TestConditionOnTheKeyDoesNotReplaceTheFetchByKey(t *testing.T) {
	for _, partitioned := range []bool{false, true} {
		t.Run(fmt.Sprint("partitioned=", partitioned), func(t *testing.T) {
			s := harness.NewSite(t)
			const columns, options = "(tenant int, id int, embedding jsonb, PRIMARY KEY (tenant, id))", " WITH (autovacuum_enabled = off)"
			if partitioned {
				s.Direct.Exec("CREATE TABLE docs " + columns + " PARTITION BY LIST (tenant); CREATE TABLE docs_all PARTITION OF docs DEFAULT" + options)
			} else {
				s.Direct.Exec("CREATE TABLE docs " + columns + options)
			}
			s.Direct.Exec(`INSERT INTO docs SELECT 10 + n % 20, n, '{"a": 1}' FROM generate_series(1, 3000) n; ANALYZE docs;
				INSERT INTO docs SELECT 7, n, '{"a": 1}' FROM generate_series(1, 3000) n`)
			if partitioned {
				s.Direct.Exec("ANALYZE docs")
			}
			const rowsRead = "SELECT sum(seq_tup_read + idx_tup_fetch) <= 20, sum(seq_tup_read + idx_tup_fetch) FROM pg_stat_xact_user_tables WHERE relname LIKE 'docs%'"
			for _, filter := range []string{"tenant = 7", "id > 0", "tenant < 8 AND id > 0", "tenant IN (6, 7)"} {
				statements := derivedStatements(t, "SELECT id FROM docs WHERE "+filter+" ORDER BY sparse_ip(embedding, $1) LIMIT 3", "public", tenantKey(partitioned))
				for _, name := range []string{"restricted", "best", "pinned"} {
					// A new session has no counts left over from earlier transactions.
					if read := runDerived(s.DialDirect(s.Owner), statements[name], rowsRead)[0]; !strings.HasPrefix(read, "t") {
						t.Errorf("the %s statement for %s read too many rows: %s", name, filter, read)
					}
				}
			}
		})
	}
}

func TestQualifiedStatementsIgnoreATableThatHidesTheName(t *testing.T) {
	s := harness.NewSite(t)
	s.Direct.Exec(`CREATE SCHEMA "My ""App"""; CREATE TABLE "My ""App""".docs (tenant int, id int, embedding jsonb, PRIMARY KEY (tenant, id));
		CREATE TEMP TABLE docs (LIKE "My ""App""".docs)`)
	for from, schema := range map[string]string{
		"docs WHERE docs.id > 0": `My "App"`, "ONLY docs d": `My "App"`, `"My ""App""".docs`: "pg_temp",
	} {
		for name, statement := range derivedStatements(t, "SELECT * FROM "+from+" ORDER BY sparse_ip(embedding, $1) LIMIT 3", schema, tenantKey(false)) {
			if got := runDerived(s.Direct, statement, lockedTables); !slices.Equal(got, []string{`"My ""App""".docs`}) {
				t.Errorf("the %s statement for %s reads %s", name, from, got)
			}
		}
	}
}
