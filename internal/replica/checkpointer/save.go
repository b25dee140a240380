package checkpointer

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/checkpoint"
	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/replica/column"
	"github.com/pgsindi/pgsindi/internal/replica/stream"
	"github.com/pgsindi/pgsindi/internal/replica/task"
	"github.com/pgsindi/pgsindi/internal/replica/upstream"
)

// errPostponed says that a checkpoint was not written, but that nothing is wrong with the data directory.
var errPostponed = errors.New("the checkpoint is postponed")

// A save writes one checkpoint, in the background.
type save struct {
	*task.Task
	folder   *checkpoint.Folder
	flusher  *stream.Flusher
	stream   *stream.Stream
	previous *Manifest // nil if the folder has no checkpoint
	result   *Manifest
}

// startSave starts a checkpoint. If onlyIfUnchanged is set, that is postponed if it would have to write any column.
func (c *Checkpointer) startSave(from *stream.Stream, onlyIfUnchanged bool) {
	s := &save{folder: c.Folder, flusher: c.config.Flusher, stream: from, previous: c.Saved}
	s.Task = task.Start(context.Background(), func(ctx context.Context) error {
		err := s.run(ctx, onlyIfUnchanged)
		if err != nil && ctx.Err() != nil {
			return errPostponed
		}
		return err
	})
	c.saving = s
}

func (s *save) run(ctx context.Context, onlyIfUnchanged bool) error {
	images, at := s.stream.Images()
	m := &Manifest{Timeline: s.stream.Timeline, Slot: s.stream.Slot, Position: at, Unchanged: at, generations: map[*column.Column]int64{}}
	for _, image := range images {
		defer image.Release()
		m.generations[image.Column] = image.Generation
	}
	p := s.previous
	unchanged := p != nil && p.Slot == m.Slot && maps.Equal(p.generations, m.generations)
	if len(images) == 0 || !unchanged && onlyIfUnchanged {
		return errPostponed
	}
	if unchanged {
		return s.refresh(ctx, images, at, !onlyIfUnchanged)
	}

	if err := s.writePieces(ctx, m, images); err != nil {
		return err
	}
	switch err := s.writeAnchor(ctx, m, images); {
	case upstream.SQLState(err) != "" && !upstream.IsOutage(err) && !errors.Is(err, column.ErrStreamEnded):
		// Postgres refuses the anchor. Postponing the checkpoint would hold the slot back for as long as it does.
		return err
	case err != nil:
		return fmt.Errorf("%w: %w", errPostponed, err)
	}
	s.result = m
	return m.draft.Commit(m)
}

// refresh brings a checkpoint up to a position at which its rows are still the same, so that it needs no new anchor.
// If mayWritePieces is set, it also saves the new calibration samples and merged segments of the columns.
func (s *save) refresh(ctx context.Context, images []*column.Image, at mvcc.LSN, mayWritePieces bool) error {
	m := new(*s.previous)
	if mayWritePieces && slices.ContainsFunc(images, func(image *column.Image) bool { return !image.IsSavedIn(m.Indexes) }) {
		if err := s.writePieces(ctx, m, images); err != nil {
			return err
		}
	} else if m.Unchanged >= at {
		return errPostponed
	}
	m.Unchanged, s.result = max(m.Unchanged, at), m
	return m.draft.Commit(m)
}

// writePieces gives the manifest a new draft with the files of the images.
func (s *save) writePieces(ctx context.Context, m *Manifest, images []*column.Image) error {
	m.draft, m.Indexes = s.folder.Begin(), nil
	put := func(name string, write func(io.Writer) error) error {
		return cmp.Or(ctx.Err(), m.draft.Put(name, write))
	}
	for _, image := range images {
		saved, err := image.Save(put)
		if errors.Is(err, index.ErrDamaged) {
			return errPostponed // the column has failed, and the next checkpoint goes without it
		} else if err != nil {
			return err
		}
		m.Indexes = append(m.Indexes, saved)
	}
	return nil
}

// writeAnchor writes the manifest's anchor into the WAL, and sets its snapshot. It repeats that until the snapshot
// sees every commit in the images. A commit that waits for a synchronous standby is streamed, but not yet visible.
func (s *save) writeAnchor(ctx context.Context, m *Manifest, images []*column.Image) error {
	for failures := 1; ; failures++ {
		m.Anchor = rand.Text()
		point, err := s.flusher.Flush(ctx, m.Anchor)
		if err != nil {
			return err
		}
		// After a failover, the message may have gone to another server than the one that the stream comes from.
		if err := s.stream.Await(ctx, point.LSN+1); err != nil {
			return err
		}
		if !slices.ContainsFunc(images, func(image *column.Image) bool { return !image.SeenBy(point.Snapshot) }) {
			m.Snapshot = point.Snapshot.String()
			m.AnchorEnd, err = s.flusher.Flushed(ctx)
			return err
		}
		if err := task.Sleep(ctx, task.Backoff(failures, 10*time.Millisecond, 30*time.Second)); err != nil {
			return err
		}
	}
}
