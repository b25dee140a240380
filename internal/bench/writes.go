package bench

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"
)

const (
	writesPerSecond = 1000
	// There are several writers, so that the time of a commit does not cap the rate.
	writers = 8
	// writtenRows is how many different rows the writes cycle through.
	writtenRows = 10000
	writingTurn = time.Second
)

// A writeLoad updates single rows directly in Postgres. Each gets the vector
// that it already had, so the ground truth stays valid.
type writeLoad struct {
	sql      string
	sessions []*pgx.Conn
	rows     [][2]string // id and vector

	done    atomic.Int64
	elapsed time.Duration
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
		load.rows = append(load.rows, [2]string{strconv.Itoa(row), t.kind.Literal(v, c.set.Dimensions)})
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
				if _, err := session.Exec(ctx, w.sql, row[0], row[1]); err != nil {
					return fmt.Errorf("write row %s: %w", row[0], err)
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
