package operations

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	pg "github.com/pganalyze/pg_query_go/v6"

	"github.com/pgsindi/pgsindi/test/internal/harness"
)

// Each page's SQL runs in order, through the proxy, and the index must answer its searches.
// The walk-through and the page on scaling have tests of their own.
func TestSQLOfTheManual(t *testing.T) {
	t.Parallel()
	for path, text := range harness.Pages(t) {
		blocks := harness.SQLBlocks.FindAllStringSubmatch(text, -1)
		if len(blocks) == 0 || filepath.Base(path) == "walkthrough.md" || filepath.Base(path) == "scaling.md" {
			continue
		}
		t.Run(filepath.Base(path), func(t *testing.T) {
			s, kind, vector := harness.NewSite(t), "sparsevec(30522)", "format('{%s:%s,40:1}/30522', 1 + n % 30, n)::sparsevec"
			if filepath.Base(path) == "reference.md" { // whose search is the demo's
				kind, vector = "jsonb", "jsonb_build_object('time', n)"
			}
			s.Direct.Exec(`CREATE TABLE docs (id bigint PRIMARY KEY, tenant_id int, title text, name text, description text, tsv tsvector, embedding ` + kind + `);
				INSERT INTO docs (id, tenant_id, title, tsv, embedding) SELECT n, n % 5, n, to_tsvector('3'), ` + vector + ` FROM generate_series(1, 200) n`)
			c := s.Serve("--fallback", "error", "--build-wait", "1m").Searcher()
			for _, block := range blocks {
				statements, err := pg.SplitWithScanner(block[1], true)
				harness.Must(t, err)
				for _, sql := range statements {
					runExample(c, sql)
				}
			}
		})
	}
}

var answeredByIndex = regexp.MustCompile(`Sindi Index Search|Answered By\W+index`)

func runExample(c *harness.Searcher, sql string) {
	c.T.Helper()
	// An example takes it for granted that docs has an index, unless it makes one.
	c.Exec("SELECT sindi.create_index('docs', 'embedding') WHERE NOT EXISTS (SELECT FROM sindi.indexed_columns WHERE relation = 'docs'::regclass)")
	if strings.Contains(sql, "create_index('docs'") {
		c.Exec("SELECT sindi.drop_index('docs', 'embedding')")
	}
	var args []any
	for i, value := range []any{"{5:1,9:2}/30522", "3"} {
		if strings.Contains(sql, []string{"$1", "$2"}[i]) {
			args = append(args, value)
		}
	}
	explains := strings.HasPrefix(sql, "EXPLAIN")
	if !explains && !harness.IsSearch.MatchString(sql) {
		c.Rows(sql, args...)
		return
	}
	c.AwaitReady(c.Number("SELECT count(*) FROM sindi.indexed_columns"))
	if explains {
		plan := strings.Join(c.Rows(sql, args...), "\n")
		harness.WantEqual(c.T, "the index answers in the plan: "+plan, answeredByIndex.MatchString(plan), true)
		return
	}
	before := c.Answered()
	harness.WantEqual(c.T, "has rows, and the index answered: "+sql, len(c.Rows(sql, args...)) > 0 && c.Answered() > before, true)
}

func TestManualListsEveryReasonForAFallback(t *testing.T) {
	t.Parallel()
	page := harness.FileText(t, "../../docs/limits.md")
	declaration := regexp.MustCompile(`= (?:&Reason\{|reason\()"(\w+)"`)
	for _, path := range []string{"../../planner/reasons.go", "../../internal/fallback/fallback.go"} {
		reasons := declaration.FindAllStringSubmatch(harness.FileText(t, path), -1)
		harness.WantEqual(t, path+" declares reasons", len(reasons) > 0, true)
		for _, reason := range reasons {
			if !strings.Contains(page, "\n| `"+reason[1]+"` |") {
				t.Errorf("docs/limits.md has no row for the reason %s", reason[1])
			}
		}
	}
}

func TestLinksOfTheManual(t *testing.T) {
	t.Parallel()
	texts := harness.Pages(t)
	anchor := strings.NewReplacer(" ", "-", "`", "", "'", "", ",", "")
	for path, text := range texts {
		for _, link := range harness.Links.FindAllStringSubmatch(text, -1) {
			target := path
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(path), link[1])
			}
			_, err := os.Stat(target)
			if err != nil || link[2] != "" && !strings.Contains(anchor.Replace(strings.ToLower(texts[target])), "#-"+link[2]+"\n") {
				t.Errorf("%s: %s leads nowhere", path, link[0])
			}
		}
	}
}
