package search

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/bigann"
	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

var statements = flag.Int("statements", 60, "how many statements the differential test runs on each table")

// A subject is a table for the differential test. Besides its key it has n,
// which is unique, tenant, flag, label and the vector.
type subject struct {
	table, column string
	kind          corpus.Type
	key, keyValue string // its columns, and their values for row n
	options       string
	policy        string
}

func TestAgainstPostgresOnRandomStatements(t *testing.T) {
	t.Parallel()
	for name, subject := range map[string]subject{
		"plain": {"docs", "embedding", corpus.Sparsevec, "id bigint, PRIMARY KEY (id)", "n * 7 % 1009", "{}", ""},
		"composite key": {`"My ""Docs"""`, `"Vec tor"`, corpus.JSONB, `"K 1" text, k2 int[], PRIMARY KEY ("K 1", k2)`,
			`'"{,' || n % 9, ARRAY[n]`, `{"filter_columns": ["tenant", "flag", "label"]}`, ""},
		"row security": {"secrets", "embedding", corpus.Sparsevec, "id uuid PRIMARY KEY", "md5(n::text)::uuid",
			`{"filter_columns": ["tenant"], "window_size": 128}`, "n % 3 > 0"},
	} {
		t.Run(name, func(t *testing.T) {
			g := &generator{Rand: rand.New(rand.NewPCG(*harness.Seed, uint64(len(name)))), subject: subject}
			s := harness.NewSite(t).Linked()
			c := searcherOf(s, g)
			c.Exec("SET sindi.fallback = error")
			taken := map[string]harness.Paths{}
			for _, recall := range []string{harness.Exact, harness.NearlyExact} {
				c.Exec("SET sindi.recall = " + recall)
				g.sent, g.repeats = 0, recall == harness.NearlyExact
				for i := 0; g.sent < *statements/2 && !t.Failed(); i++ {
					if i%25 == 24 {
						s.Direct.Exec(fmt.Sprintf("UPDATE %s SET tenant = $1, %s = $2 WHERE n %% 97 = $3", g.table, g.column), g.IntN(10), g.vector(), g.IntN(97))
					}
					compare(c, g, func() { taken[recall] = taken[recall].Plus(s.Link.Paths()) })
				}
			}
			wantPathsOfRandomStatements(t, taken, subject)
			// Some statements need most of the rows, and for those the proxy may choose a scan.
			if t.Failed() || c.Handled() != g.searches || c.Answered() < g.searches/2 {
				t.Errorf("with -seed %d, there were %d searches: %+v", *harness.Seed, g.searches, c.Watcher.Status())
			}
		})
	}
}

// wantPathsOfRandomStatements checks that each path had its share of the statements.
// The choice of a strategy depends on measured times, so the counts vary from run to run.
func wantPathsOfRandomStatements(t *testing.T, taken map[string]harness.Paths, subject subject) {
	t.Helper()
	t.Logf("paths: %+v", taken)
	each := *statements / 2
	for recall, got := range taken {
		// Under row security a search first finds the keys that the role may see, which rules out the short cut.
		if recall == harness.Exact || subject.policy != "" {
			harness.WantEqual(t, "the paths at recall "+recall, got, harness.Paths{Ordinary: got.Ordinary})
			harness.WantAtLeast(t, "the paths at recall "+recall, got, harness.Paths{Ordinary: each / 2})
		} else {
			harness.WantAtLeast(t, "the paths at recall "+recall, got, harness.Paths{ShortCut: each / 15, TurnedDown: each / 100, Ordinary: each / 4})
		}
	}
}

// searcherOf creates a generator's table, and a role that is subject to the table's row security policy.
func searcherOf(s *harness.Site, g *generator) *harness.Searcher {
	const rows = 700
	vectors := make([]*string, rows)
	for i := range vectors {
		if g.IntN(8) > 0 && (g.policy == "" || i%5 > 1) {
			vectors[i] = new(g.vector())
		}
	}
	s.Admin.Exec("ALTER ROLE " + s.Replicator + " BYPASSRLS")
	reader := s.Role("reader")
	s.Direct.Exec(fmt.Sprintf(`CREATE TABLE %s (%s, n int UNIQUE, tenant int, flag bool, label text, %s %s); CREATE INDEX ON %[1]s (tenant);
		CREATE TABLE tenants AS SELECT t AS tid, 'name ' || t %% 3 AS name FROM generate_series(0, 7) t, generate_series(0, t %% 2)`,
		g.table, g.key, g.column, g.kind))
	s.Direct.Exec(fmt.Sprintf(`INSERT INTO %s SELECT %s, n, nullif(n %% 11, 10), nullif(n %% 5, 4) = 0, 'l ' || n %% 40, v::%s
		FROM unnest($1::text[]) WITH ORDINALITY AS e (v, i), int4(i) n`, g.table, g.keyValue, g.kind), vectors)
	s.Direct.Exec(fmt.Sprintf("GRANT SELECT ON %s, tenants TO %s; ANALYZE", g.table, reader))
	if g.policy != "" {
		s.Direct.Exec(fmt.Sprintf("ALTER TABLE %s ENABLE ROW LEVEL SECURITY; CREATE POLICY seen ON %[1]s USING (%s)", g.table, g.policy))
	}
	s.Direct.Exec("SELECT sindi.create_index($1::text::regclass, $2, $3)", g.table, strings.Trim(g.column, `"`), g.options)
	g.donors = s.DialDirect(reader).Rows(fmt.Sprintf("SELECT n FROM %s WHERE %s IS NOT NULL LIMIT 20", g.table, g.column))
	return s.Serve().SearcherAs(reader)
}

// compare sends one statement to the proxy and to Postgres, in a way that it picks at random.
// It calls done each time that the statement has run.
func compare(c *harness.Searcher, g *generator, done func()) {
	g.args, g.queries = nil, nil
	sql := g.statement()
	mode := pick(g, harness.QueryModes...)
	defer done()
	g.sent++
	switch way := g.IntN(12); {
	case way == 0 && !strings.Contains(sql, "tenant + 2"): // a cursor cannot have the nullable side of a join searched
		c.Both("BEGIN" + pick(g, "", " ISOLATION LEVEL REPEATABLE READ"))
		c.Agrees("DECLARE found CURSOR FOR "+sql, append([]any{mode}, g.args...)...)
		c.Agrees("FETCH ALL found", pgx.QueryExecModeSimpleProtocol)
		c.Both("COMMIT")
	case way == 1 && len(g.args) > 0:
		literals := make([]string, len(g.args))
		for i, arg := range g.args {
			literals[i] = fmt.Sprintf("'%v'", arg)
		}
		c.Both("PREPARE found AS " + sql)
		c.Agrees("EXECUTE found ("+strings.Join(literals, ", ")+")", pick(g, pgx.QueryExecModeSimpleProtocol, pgx.QueryExecModeExec))
		c.Both("DEALLOCATE found")
	case way == 2:
		c.Agrees(sql+"; SET LOCAL work_mem = '5MB'", append([]any{pgx.QueryExecModeSimpleProtocol}, g.args...)...)
	default:
		c.Agrees(sql, append([]any{mode}, g.args...)...)
		// The statement runs again, now that the proxy has statistics from its earlier runs.
		repeats := 0
		if g.repeats && g.top {
			repeats = 3
		} else if way == 3 {
			repeats = 1
		}
		for run := range repeats {
			// Few scores tie for a long vector, so the next run tries the short cut. Most tie for a short one.
			if done(); g.repeats {
				sql = g.withOtherVectors(sql, []int{10, pick(g, 2, 5, 10), pick(g, 0, 0, 1, 10)}[run])
			}
			c.Agrees(sql, append([]any{mode}, g.args...)...)
			g.searches, g.sent = g.searches+g.last, g.sent+1
		}
	}
}

// A generator makes statements that have one right result.
type generator struct {
	*rand.Rand
	subject
	donors []string // the n of some rows with a vector
	// repeats favors the statements that may take the short cut, and has each of them sent several times.
	repeats bool

	args           []any
	queries        []string // the query vectors of the last statement
	top            bool     // the last statement is itself a search
	sent           int      // statements
	searches, last int      // in all statements, and in the last
}

// withOtherVectors replaces the query vectors of the last statement, in its text and in its arguments,
// by vectors with the given number of entries.
func (g *generator) withOtherVectors(sql string, entries int) string {
	for i, old := range g.queries {
		g.queries[i] = g.vectorOf(entries)
		sql = strings.ReplaceAll(sql, "'"+old+"'", "'"+g.queries[i]+"'")
		if at := slices.Index(g.args, any(old)); at >= 0 {
			g.args[at] = g.queries[i]
		}
	}
	return sql
}

func pick[T any](g *generator, choices ...T) T { return choices[g.IntN(len(choices))] }

// vector has few terms and few weights, so that many scores tie or are zero.
func (g *generator) vector() string { return g.vectorOf(pick(g, 0, 1, 2, 5, 10)) }

func (g *generator) vectorOf(entries int) string {
	terms := g.Perm(pick(g, 12, 60, harness.Dimensions))[:entries]
	slices.Sort(terms)
	var v bigann.Vector
	for _, term := range terms {
		v.Terms, v.Weights = append(v.Terms, int32(term)), append(v.Weights, pick[float32](g, 1, 1, 1, 0.5, 2.25, 1.0009765625, -1))
	}
	return g.kind.Literal(v, harness.Dimensions)
}

// value returns a literal or a parameter.
func (g *generator) value(v any) string {
	if g.IntN(2) == 0 {
		g.args = append(g.args, v)
		return fmt.Sprint("$", len(g.args))
	}
	if text, ok := v.(string); ok {
		return "'" + text + "'"
	}
	return fmt.Sprint(v)
}

// score returns an expression for the negative inner product.
func (g *generator) score() string {
	query := fmt.Sprintf("(SELECT %s FROM %s WHERE n = %s)", g.column, g.table, pick(g, g.donors...))
	if g.IntN(8) > 0 {
		g.queries = append(g.queries, g.vector())
		query = g.value(g.queries[len(g.queries)-1]) + pick(g, "", "::"+string(g.kind))
	}
	forms := []string{"sparse_ip(%s, %s)", "public.sparse_ip(%[2]s, %[1]s)"}
	if g.kind == corpus.Sparsevec {
		forms = append(forms, "(%s <#> %s)", "(0 - inner_product(%s, %s))")
	}
	return fmt.Sprintf(pick(g, forms...), pick(g, "", "d.")+g.column, query)
}

func (g *generator) condition(score string) string {
	return pick(g,
		func() string { return "d.tenant = " + g.value(g.IntN(12)) },
		func() string { return fmt.Sprintf("tenant IN (%s, %d, NULL)", g.value(g.IntN(12)), g.IntN(12)) },
		func() string {
			return "tenant = ANY (" + g.value(fmt.Sprintf("{%d, %d}", g.IntN(12), g.IntN(12))) + ")"
		},
		func() string { return "label = " + g.value(fmt.Sprint("l ", g.IntN(45))) },
		func() string { return pick(g, "flag", "NOT flag", "flag IS NOT TRUE", "flag = true", "tenant IS NULL") },
		func() string { return "n < " + g.value(pick(g, 0, 5, 40, 650)) },
		func() string { return fmt.Sprintf("(n %% 50 = %d OR upper(label) LIKE '%%7')", g.IntN(50)) },
		func() string { return g.column + pick(g, " IS NOT NULL", " IS NOT NULL", " IS NULL") },
		func() string {
			return score + pick(g, " < -1", " <= -2.25", " < 0", " <= 0", " > -1", " > 0", " < 0.5")
		},
		func() string {
			return pick(g, "", "NOT ") + "EXISTS (SELECT FROM tenants WHERE tid = tenant AND name = 'name 1')"
		},
	)()
}

// search returns a SELECT of two columns: a score, and an integer that ties do not leave open.
func (g *generator) search(top bool) string {
	g.searches++
	g.last++
	g.top = top
	score := g.score()
	shown, direction := score, pick(g, "", " ASC")
	if g.IntN(3) == 0 {
		shown, direction = pick(g, "-"+score, score+" * -1", "(-"+score+")::float8"), " DESC"
	}
	nulls := pick(g, "", "", " NULLS FIRST", " NULLS LAST")
	from := g.table + " d" + pick(g, "", "", "", " JOIN tenants t ON tid = d.tenant", " LEFT JOIN tenants t ON tid = tenant", ", generate_series(1, 2)")
	if top && g.policy == "" && g.IntN(15) == 0 {
		from, nulls = "tenants t "+pick(g, "LEFT", "FULL")+" JOIN "+g.table+" d ON tid = tenant + 2", " NULLS LAST"
	}
	where := ""
	for i := range pick(g, 0, 1, 1, 2) {
		where += []string{" WHERE ", " AND "}[i] + g.condition(score)
	}
	second, order := "0", pick(g, shown, "score", "1")+direction+nulls
	switch g.IntN(5) {
	case 0:
	case 1:
		second = pick(g, "rank", "dense_rank") + "() OVER (ORDER BY " + shown + direction + nulls + ")"
		order = pick(g, order, "second")
	default:
		second, order = "n", order+pick(g, ", n", ", 2 DESC", ", tenant, second", ", lower(label) DESC, d.n")
	}
	limit := pick(g, 1, 3, 10, 10, 50, 300, 5000)
	if g.repeats && g.IntN(2) == 0 {
		limit = pick(g, 1, 3) // a short page seldom ends among the rows that score zero
	}
	page := " LIMIT " + g.value(limit)
	if g.IntN(4) == 0 {
		page += " OFFSET " + g.value(pick(g, 0, 2, 30, 600))
	}
	return fmt.Sprintf("SELECT %s AS score, %s AS second FROM %s%s ORDER BY %s%s", shown, second, from, where, order, page)
}

func (g *generator) statement() string {
	g.last = 0
	if g.repeats && g.IntN(2) == 0 {
		return g.search(true)
	}
	inner := func() string { return g.search(false) }
	return pick(g,
		func() string { return g.search(true) },
		func() string { return g.search(true) },
		func() string { return g.search(true) },
		func() string { return "SELECT count(*), sum(score), sum(second) FROM (" + inner() + ") s" },
		func() string { return "WITH s AS (" + inner() + ") SELECT score + 0, second FROM s ORDER BY 1, 2" },
		func() string {
			return "SELECT tid FROM tenants WHERE tid * 7 IN (SELECT second % 50 FROM (" + inner() + ") s) ORDER BY 1"
		},
		func() string {
			return "SELECT score + 0, second FROM ((" + inner() + ") " + pick(g, "UNION", "UNION ALL", "EXCEPT") + " (" + inner() + ")) s ORDER BY 1, 2"
		},
		func() string {
			g.searches, g.last = g.searches+1, g.last+1
			return fmt.Sprintf("WITH s AS (%s) SELECT n FROM %s d WHERE n IN (SELECT second FROM s) ORDER BY %s, n LIMIT 4", inner(), g.table, g.score())
		},
	)()
}
