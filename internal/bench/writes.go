package bench

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/pgsindi/pgsindi/internal/bigann"
	"github.com/pgsindi/pgsindi/internal/corpus"
)

const (
	writesPerSecond = 1000
	// There are several writers, so that the time of a commit does not cap the rate.
	writers = 8
	// writtenRows is how many different rows the writes cycle through.
	writtenRows = 10000
	writingTurn = time.Second
)

// A writeLoad updates single rows directly in Postgres. Each update changes the
// row's vector, since the proxy would skip one that did not.
type writeLoad struct {
	sql      string
	sessions []*pgx.Conn
	rows     []*writtenRow

	done    atomic.Int64
	elapsed time.Duration
}

// A writtenRow alternates between its own vector and the same vector with one more entry, whose
// weight is too small to change the ground truth. A change of a weight that small would
// not do: the index rounds weights, and would find the vector unchanged.
type writtenRow struct {
	id      string
	vectors [2]string // the row's own, and the changed one
	writes  atomic.Int64
}

func newWrittenRow(id int, v bigann.Vector, kind corpus.Type, dimensions int) *writtenRow {
	const negligible, mostEntries = 1e-20, 16_000 // the latter is sparsevec's limit
	var unused int32
	for slices.Contains(v.Terms, unused) {
		unused++
	}
	changed := v
	if int(unused) < dimensions && len(v.Terms) < mostEntries {
		changed = bigann.Vector{Terms: append(slices.Clone(v.Terms), unused), Weights: append(slices.Clone(v.Weights), negligible)}
	}
	return &writtenRow{id: strconv.Itoa(id), vectors: [2]string{kind.Literal(v, dimensions), kind.Literal(changed, dimensions)}}
}

// nextVector returns the vector that the row does not have now.
func (r *writtenRow) nextVector() string {
	return r.vectors[r.writes.Add(1)%2]
}

// measureWrites times the default search with and without writes beside it.
func (c *client) measureWrites(ctx context.Context, t *sqlTable) (*setting, error) {
	c.say("Searching beside %d writes a second.", writesPerSecond)
	sessions, err := c.connectMany(ctx, c.direct, writers)
	if err != nil {
		return nil, err
	}
	load := &writeLoad{sql: "UPDATE " + t.name + " SET embedding = $2 WHERE id = $1", sessions: sessions}
	for _, row := range newRandom(0, 0).Perm(int(c.set.Rows))[:min(writtenRows, c.set.Rows)] {
		v, err := c.base.Row(int64(row))
		if err != nil {
			return nil, err
		}
		load.rows = append(load.rows, newWrittenRow(row, v, t.kind, c.set.Dimensions))
	}

	idle, busy := c.prepared(t, defaultRecall), c.prepared(t, defaultRecall)
	idle.turn, busy.turn = writingTurn, writingTurn
	busy.Setting += " beside writes"
	busy.wrap(load.beside)
	if err := c.timeInRounds(ctx, idle, busy); err != nil {
		return nil, err
	}
	busy.WritesPerSecond = float64(load.done.Load()) / load.elapsed.Seconds()
	busy.ratio("p99_to_idle", busy.P99, idle.P99)
	return busy, nil
}

// beside writes for as long as use runs. Writes are due at even intervals, and
// one that is late is sent at once.
func (w *writeLoad) beside(ctx context.Context, use func() error) error {
	// stop cancels only the waits between writes, because canceling a statement would break its session.
	pacing, stop := context.WithCancel(ctx)
	defer stop()
	var group errgroup.Group
	start, first := time.Now(), int(w.done.Load())
	for i, session := range w.sessions {
		group.Go(func() error {
			for n := i; sleep(pacing, time.Duration(n)*time.Second/writesPerSecond-time.Since(start)) == nil; n += len(w.sessions) {
				row := w.rows[(first+n)%len(w.rows)]
				if _, err := session.Exec(ctx, w.sql, row.id, row.nextVector()); err != nil {
					return fmt.Errorf("write row %s: %w", row.id, err)
				}
				w.done.Add(1)
			}
			return nil
		})
	}
	err := use()
	stop()
	err = cmp.Or(err, group.Wait())
	w.elapsed += time.Since(start)
	return err
}
