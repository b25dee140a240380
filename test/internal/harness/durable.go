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

// A Durable site is one whose proxy has a data directory, in which it keeps a checkpoint.
type Durable struct {
	*Site
	Dir  string
	Best int // the row that was last promoted
}

// NewDurable starts a server and a proxy with a data directory, and waits for the first checkpoint.
func NewDurable(t *testing.T) *Durable {
	d := &Durable{Site: OwnSite(t, nil).Docs(corpus.JSONB, 300).Linked(), Dir: filepath.Join(t.TempDir(), "data")}
	d.Start().Proxy.Await("checkpoint written")
	return d
}

// Start starts a proxy on the site's data directory.
func (d *Durable) Start(flags ...string) *Durable {
	d.Serve(append([]string{"--data-dir", d.Dir}, flags...)...)
	return d
}

// Write commits a new best row for BestOfW, so that a stale index gives a wrong answer.
func (d *Durable) Write() {
	d.Best++
	d.Direct.Exec(fmt.Sprint(Promote, d.Best))
}

// Expect commits a change and checks that the index answers with it. It also checks how often the proxy has
// read the table since the last call, and that its log contains logged. It returns once a checkpoint exists.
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
