package harness

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
)

// A Durable site's proxy has a data directory.
type Durable struct {
	*Site
	Dir  string
	Best int // the row that was last promoted
}

func NewDurable(t *testing.T) *Durable {
	d := &Durable{Site: OwnSite(t, nil).Docs(corpus.JSONB, 300).Linked(), Dir: filepath.Join(t.TempDir(), "data")}
	d.Start().Proxy.Await("checkpoint written")
	return d
}

func (d *Durable) Start(flags ...string) *Durable {
	d.Serve(append([]string{"--data-dir", d.Dir}, flags...)...)
	return d
}

// Write commits a change that only an index which has it can find.
func (d *Durable) Write() {
	d.Best++
	d.Direct.Exec(fmt.Sprint(Promote, d.Best))
}

// Expect checks that the index is back, and how many times the table has been read since the last check.
func (d *Durable) Expect(reads int64, logged string) {
	d.T.Helper()
	d.Write()
	c := d.DialProxy(d.Owner)
	defer c.Close()
	c.Exec("SET sindi.fallback = error")
	pgtest.Eventually(d.T, "the index to answer", func() bool {
		rows, err := c.Try(BestOfW)
		if err == nil {
			WantEqual(d.T, "the best row", rows[0], fmt.Sprint(d.Best))
		}
		return err == nil
	})
	d.Searcher().Finds(`SELECT id FROM docs ORDER BY sparse_ip(embedding, '{"w": 1, "1": 1}'), id LIMIT 40`)
	WantEqual(d.T, "reads of the table", d.Link.Copies.Swap(0), reads)
	WantMention(d.T, d.Proxy.Output.String(), logged)
	d.Direct.Until(OurSlots, 1)
	// So that a checkpoint is there for the next step.
	slot := d.Direct.Value("SELECT slot_name FROM pg_replication_slots")
	pgtest.Eventually(d.T, "a checkpoint", func() bool {
		manifest, _ := os.ReadFile(filepath.Join(d.Dir, "checkpoint"))
		return strings.Contains(string(manifest), slot)
	})
}
