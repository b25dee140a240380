package search

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

// A complexStatement is large for its kind. Its parameter is the query vector.
type complexStatement struct {
	name, sql string
	searches  int
}

func complexStatements() []complexStatement {
	const order = " ORDER BY sparse_ip(embedding, $1), id LIMIT 10"
	var branches, ids []string
	for i := range 5000 {
		ids = append(ids, fmt.Sprint(2*i))
	}
	for i := range 32 {
		branches = append(branches, fmt.Sprintf("(SELECT id FROM docs ORDER BY sparse_ip(embedding, $1), id LIMIT %d)", i+1))
	}
	return []complexStatement{
		{"900 terms", "SELECT id FROM docs ORDER BY sparse_ip(embedding, $1)" + strings.Repeat(" + 1", 900) + " LIMIT 10", 1},
		{"32 searches", strings.Join(branches, " UNION ALL ") + " ORDER BY 1", 32},
		{"5000 values", "SELECT id FROM docs WHERE id IN (" + strings.Join(ids, ", ") + ")" + order, 1},
		{"200 conditions", "SELECT id FROM docs WHERE id > 0" + strings.Repeat(" AND id <> 7", 200) + order, 1},
		{"1000 columns", "SELECT id" + strings.Repeat(", id", 1000) + " FROM docs" + order, 1},
	}
}

func TestComplexStatementsAreAnswered(t *testing.T) {
	c := harness.NewSite(t).Docs(corpus.Sparsevec, 3000).Serve().Searcher()
	for _, statement := range complexStatements() {
		before := c.Answered()
		c.Agrees(statement.sql, harness.NewVectors(corpus.Sparsevec, 2).Next(90))
		harness.WantEqual(t, "searches that the index answered in "+statement.name, c.Answered()-before, statement.searches)
	}
}

// BenchmarkComplexStatements times Postgres alone, and the proxy on statements that it has and has not seen.
func BenchmarkComplexStatements(b *testing.B) {
	c := harness.EmptySite(b, harness.Cluster).Install().Docs(corpus.Sparsevec, 9000).Serve().Searcher()
	c.Exec("RESET sindi.recall")
	query, unseen := harness.NewVectors(corpus.Sparsevec, 2).Next(40), 0
	for _, statement := range complexStatements() {
		run := func(name string, s *harness.Session, sql func() string) {
			b.Run(statement.name+"/"+name, func(b *testing.B) {
				fastest := time.Hour // On a busy machine this figure is steadier than the mean.
				for b.Loop() {
					start := time.Now()
					s.Rows(sql(), pgx.QueryExecModeExec, query)
					fastest = min(fastest, time.Since(start))
				}
				b.ReportMetric(fastest.Seconds()*1000, "fastest-ms")
			})
		}
		run("postgres", c.Oracle, func() string { return statement.sql })
		run("repeated", c.Session, func() string { return statement.sql })
		run("first", c.Session, func() string {
			unseen++
			return fmt.Sprint(statement.sql, " -- ", unseen)
		})
	}
}
