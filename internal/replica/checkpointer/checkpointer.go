// Package checkpointer decides when to write a checkpoint of a stream's columns, writes it, and manages
// the permanent replication slots of the data directory. The files themselves are package checkpoint's
// job, and resuming from them is package load's. It does not know which indexes the catalog lists.
//
// Invariants:
//
//   - A slot is never confirmed past the checkpoint that would resume from it.
//   - A checkpoint has all its columns at one position, between two transactions.
//   - If no checkpoint can be written, the old one is discarded, so that its slot does not retain WAL without end.
//   - Only the slots that carry the directory's identity are dropped.
package checkpointer

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/checkpoint"
	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/replica/stream"
	"github.com/pgsindi/pgsindi/internal/replica/task"
)

const (
	// While no column changes, a checkpoint only rewrites the manifest, and is made idleFactor times as often.
	// That matters because Postgres frees WAL only at the second confirmation after it.
	idleFactor = 4
	// firstPause is the least time between two attempts at a slot's first checkpoint.
	firstPause = 250 * time.Millisecond
	// maxRetryPause is the longest pause after a checkpoint has failed.
	maxRetryPause = 10 * time.Minute
	// shutdownTimeout bounds the last checkpoint of a proxy that is stopping.
	shutdownTimeout = 20 * time.Second
)

// Config configures a Checkpointer. All fields are required.
type Config struct {
	Dir      string
	Interval time.Duration // how often columns that have changed are saved
	Flusher  *stream.Flusher
	Log      *slog.Logger
	// SetWarning is told why a checkpoint has failed, and is given "" when one has succeeded.
	SetWarning func(string)
}

// A Checkpointer owns a data directory. Only one goroutine may use it.
type Checkpointer struct {
	Folder *checkpoint.Folder
	// Saved is the folder's checkpoint, or nil if it has none.
	Saved *Manifest
	// Session is the last session that LockIdentity succeeded in, or nil.
	Session *pgx.Conn

	config   Config
	saving   *save     // nil unless a checkpoint is being written
	wrote    time.Time // when the columns were last written
	tried    time.Time // when the last attempt at a checkpoint ended
	failures int       // consecutive
}

// Open locks the data directory and reads its checkpoint. A damaged checkpoint is logged and discarded.
func Open(config Config) (*Checkpointer, error) {
	folder, err := checkpoint.Open(config.Dir)
	if err != nil {
		return nil, err
	}
	c := &Checkpointer{Folder: folder, Saved: new(Manifest), config: config}
	if err := folder.Read(c.Saved); errors.Is(err, fs.ErrNotExist) {
		c.Discard()
	} else if err != nil {
		c.Reject(Unusable("%w", err))
	}
	return c, nil
}

// Reject logs why the checkpoint cannot be used, and discards it.
func (c *Checkpointer) Reject(why error) {
	c.config.Log.Warn("the indexes will be loaded from their tables", "cause", why)
	c.Discard()
}

// Discard removes the checkpoint.
func (c *Checkpointer) Discard() {
	c.Saved = nil
	if err := c.Folder.Discard(); err != nil {
		c.config.Log.Warn("cannot remove the checkpoint", "error", err)
	}
}

// SaveIfDue starts a checkpoint of the stream in the background, if it is time for one.
func (c *Checkpointer) SaveIfDue(s *stream.Stream) {
	interval, onlyIfUnchanged := c.config.Interval, false
	pause := interval / idleFactor
	switch {
	case c.failures > 0:
		pause = task.Backoff(c.failures, pause, max(interval, maxRetryPause))
	case c.Saved == nil || c.Saved.Slot != s.Slot:
		pause = firstPause
	default:
		onlyIfUnchanged = time.Since(c.wrote) < interval
	}
	if c.saving == nil && time.Since(c.tried) > pause {
		c.startSave(s, onlyIfUnchanged)
	}
}

// SaveDone returns a channel that is closed when the running checkpoint has ended, or nil if none is running.
// The caller must then call FinishSave.
func (c *Checkpointer) SaveDone() <-chan struct{} {
	if c.saving == nil {
		return nil
	}
	return c.saving.Done
}

// FinishSave waits for the running checkpoint to end, and records its outcome.
func (c *Checkpointer) FinishSave() {
	s := c.saving
	<-s.Done
	c.saving, c.tried = nil, time.Now()
	switch {
	case errors.Is(s.Err, errPostponed):
	case s.Err != nil:
		c.config.Log.Error("cannot write a checkpoint; until one succeeds, a restart will read the tables", "error", s.Err)
		c.failures++
		// The old checkpoint would hold the slot back, and so fill Postgres's disk as well.
		c.Discard()
		c.config.SetWarning(fmt.Sprintf("no checkpoint can be written, so a restart will read the table: %v", s.Err))
	default:
		if s.previous == nil || s.result.draft != s.previous.draft {
			c.wrote = time.Now()
		}
		if s.previous == nil || s.result.Slot != s.previous.Slot {
			c.config.Log.Info("checkpoint written", "slot", s.result.Slot)
		}
		c.Saved, c.failures = s.result, 0
		c.config.SetWarning("")
	}
}

// AbortSave cancels the running checkpoint, if there is one.
func (c *Checkpointer) AbortSave() {
	if c.saving != nil {
		c.saving.Cancel()
		c.FinishSave()
	}
}

// Confirmable returns how far the stream's slot may be confirmed, given a position that it has applied. Zero means not at all.
func (c *Checkpointer) Confirmable(s *stream.Stream, applied mvcc.LSN) mvcc.LSN {
	switch {
	case c.Saved != nil && c.Saved.Slot == s.Slot:
		return min(applied, c.Saved.Unchanged)
	case c.failures > 0 && c.saving == nil:
		return applied
	}
	return 0
}

// SaveLast writes the checkpoint of a proxy that is stopping. The caller closes the Folder once no column writes to it any more.
func (c *Checkpointer) SaveLast(s *stream.Stream) {
	deadline := time.After(shutdownTimeout)
	finishInTime := func() bool {
		defer c.FinishSave()
		select {
		case <-c.saving.Done:
			return true
		case <-deadline:
			s.Stop()
			c.saving.Cancel()
			return false
		}
	}
	if c.saving == nil || finishInTime() {
		c.startSave(s, false)
		finishInTime()
	}
}
