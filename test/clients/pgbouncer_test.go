//go:build clients

package clients

import (
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

// Six clients share two sessions.
func TestClientsOfPgBouncerInFront(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 500).Serve("--fallback", "error", "--recall", "1")
	c := s.Searcher()
	address, _ := s.PgBouncer(s.ProxyAddr, "pool_mode = transaction", "default_pool_size = 2")
	const clients, searches = 6, 30
	var running sync.WaitGroup
	for i := range uint64(clients) {
		client, oracle, source := harness.Dial(t, s.URLAt(address)), s.DialDirect(s.Owner), harness.NewVectors(corpus.Sparsevec, i)
		running.Go(func() {
			for n := range searches {
				vector, mode := source.Next(10), []pgx.QueryExecMode{pgx.QueryExecModeExec, harness.Simple}[n%2]
				if n%3 == 0 {
					_ = client.Run("BEGIN")
				}
				got, err := client.Try(harness.Top, mode, vector)
				want, _ := oracle.Try(harness.Top, vector)
				harness.WantEqual(t, "the rows", fmt.Sprint(got, err, client.Run("COMMIT")), fmt.Sprint(want, nil, nil))
			}
		})
	}
	running.Wait()
	harness.WantEqual(t, "searches that the index answered", c.Answered(), clients*searches)
}

func TestClientsOfPgBouncerBehind(t *testing.T) {
	s := harness.NewSite(t).Docs(corpus.Sparsevec, 500)
	address, _ := s.PgBouncer(s.PG.Addr(), "pool_mode = transaction")
	s.Serve("--build-wait", "0", "--upstream", strings.Replace(s.URLAt(address), s.Owner, s.Replicator, 1))
	c := &harness.Searcher{Session: s.DialProxy(s.Owner), Oracle: s.Direct}
	for range 3 {
		c.Agrees(harness.Top, pgx.QueryExecModeExec, "{1:1}/300")
	}
	harness.WantMention(t, s.Psql(s.ProxyURL(s.Owner), "SHOW sindi.status"), "unsupported startup parameter")
}
