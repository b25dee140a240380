package demo

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/schollz/progressbar/v3"
)

// A bar shows how many rows are done. The zero value shows nothing.
type bar struct {
	bar *progressbar.ProgressBar
}

// newBar starts a bar, but only for a BigANN set, because the catalogs load at once.
func (r *run) newBar(label string, rows int64) bar {
	if r.set == nil || rows == 0 {
		return bar{}
	}
	return bar{progressbar.NewOptions64(rows,
		progressbar.OptionSetWriter(r.Stderr),
		progressbar.OptionSetDescription(label),
		progressbar.OptionShowCount(),
		progressbar.OptionSetWidth(30),
		progressbar.OptionThrottle(250*time.Millisecond),
		progressbar.OptionOnCompletion(func() { fmt.Fprintln(r.Stderr) }),
	)}
}

func (b bar) set(rows int64) {
	if b.bar != nil && !b.bar.IsFinished() {
		_ = b.bar.Set64(rows)
	}
}

// end finishes the bar's line if the bar did not reach its end.
func (b bar) end() {
	if b.bar != nil && !b.bar.IsFinished() {
		_ = b.bar.Exit()
	}
}

// indexStatus is a row of SHOW sindi.status.
type indexStatus struct {
	state, detail string
	rows, bytes   int64
}

// awaitIndex waits until the proxy has built the index. rows is the size of the table, for the progress bar.
func (r *run) awaitIndex(ctx context.Context, conn *pgx.Conn, rows int64) error {
	start := time.Now()
	bar := r.newBar("Indexing", rows)
	status, err := pollIndex(ctx, conn, bar)
	bar.end()
	if err != nil {
		return err
	}
	r.printf("The index is ready after %s: %d rows in %.1f MB.\n", formatDuration(time.Since(start)), status.rows, float64(status.bytes)/1e6)
	return nil
}

func pollIndex(ctx context.Context, conn *pgx.Conn, bar bar) (indexStatus, error) {
	for {
		var status indexStatus
		err := conn.QueryRow(ctx, "SHOW sindi.status").Scan(nil, nil, &status.state, &status.rows, &status.bytes, nil, &status.detail)
		if err != nil {
			return status, fmt.Errorf("SHOW sindi.status: %w", err)
		}
		bar.set(status.rows)
		switch status.state {
		case "ready":
			return status, nil
		case "failed":
			return status, fmt.Errorf("the index failed: %s", status.detail)
		}
		select {
		case <-ctx.Done():
			return status, ctx.Err()
		case <-time.After(25 * time.Millisecond):
		}
	}
}
