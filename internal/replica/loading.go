package replica

import (
	"context"
	"errors"
	"time"

	"github.com/pgsindi/pgsindi/internal/replica/checkpointer"
	"github.com/pgsindi/pgsindi/internal/replica/column"
	"github.com/pgsindi/pgsindi/internal/replica/load"
	"github.com/pgsindi/pgsindi/internal/replica/slot"
	"github.com/pgsindi/pgsindi/internal/replica/stream"
	"github.com/pgsindi/pgsindi/internal/schema"
)

// startLoad starts a load of the indexes that need one. If there is no stream but a checkpoint,
// it loads only the checkpoint's indexes, and a later load reads the tables of the others.
func (s *supervisor) startLoad(ctx context.Context) {
	if s.load != nil || s.shards.JustStarted() {
		return
	}
	l := &load.Load{Slot: slot.NewName(schema.SlotPrefix), Options: s.slotOptions, Config: load.Config{
		Upstream: s.config, Budget: s.budget, Flusher: s.flusher, Log: s.log,
		SlotWait: s.options.StreamTimeout / 2, DistrustOwners: s.options.DistrustOwners,
	}}
	if c := s.checkpointer; c != nil {
		l.Slot, l.Folder = slot.NewName(c.SlotPrefix()), c.Folder
		if s.stream == nil && c.Saved != nil {
			l.Slot, l.Checkpoint = c.Saved.Slot, c.Saved
		}
	}
	for _, e := range s.entries {
		// The new stream will take over all columns, so its format has to suit every one of them.
		l.Options.TextOnly = l.Options.TextOnly || !e.AcceptsBinary()
		if e.needsLoad(s.budget.Free()) && (l.Checkpoint == nil || l.Checkpoint.Find(&e.Definition) != nil) {
			x := &load.Index{Definition: e.Definition}
			l.Indexes = append(l.Indexes, x)
			s.locked(func() { e.loading = x })
		}
	}
	if len(l.Indexes) > 0 {
		s.load = l
		l.Start(ctx)
	}
}

// finishLoad moves the older columns to the stream of a load that is done, and puts the load's columns into use.
func (s *supervisor) finishLoad(ctx context.Context) {
	l := s.load
	s.load, s.slotOptions = nil, stream.AdaptOptions(s.slotOptions, l.Err)
	if l.Stream != nil && s.stream != nil {
		if err := l.Stream.TakeOver(ctx, s.stream); err != nil {
			s.log.Warn("replication stream could not be taken over", "error", err)
			s.releaseAll(column.ErrStreamEnded)
		}
	}
	if l.Stream != nil {
		s.stream = l.Stream
	}
	if errors.Is(l.Err, checkpointer.ErrUnusable) {
		s.checkpointer.Reject(l.Err)
	}
	for _, x := range l.Indexes {
		s.finishIndex(l, x)
	}
	s.notify()
}

// finishIndex gives an index's entry the column or the error that the load has produced.
func (s *supervisor) finishIndex(l *load.Load, x *load.Index) {
	e := s.entries[x.ID]
	switch {
	case e == nil:
		s.closeColumn(x.Name(), x.Column, errDropped)
	case x.Err != nil:
		s.locked(func() {
			e.loading = nil
			e.fail(x.Err, s.budget.Free())
		})
		s.log.Warn("index failed to load", "index", e.Name(), "cause", x.Err, "retry_in", time.Until(e.retryAt).Round(time.Second))
	default:
		old := e.column
		s.locked(func() { e.column, e.loading, e.reloadCause, e.failure, e.failures = x.Column, nil, nil, nil, 0 })
		s.closeColumn(e.Name(), old, errRebuilt)
		source := "table"
		if l.Checkpoint != nil {
			source = "checkpoint"
		}
		s.log.Info("index ready", "index", e.Name(), "from", source, "rows", x.Rows.Load(), "took", time.Since(l.Started).Round(time.Millisecond))
	}
}
