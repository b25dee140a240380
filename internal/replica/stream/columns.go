package stream

import (
	"context"
	"slices"

	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/replica/column"
)

// TakeOver moves the columns of old to s, at a moment when both are between transactions, and then stops old.
func (s *Stream) TakeOver(ctx context.Context, old *Stream) error {
	ctx, cancel := context.WithTimeout(ctx, s.timeout)
	defer cancel()
	s.writing.Lock()
	defer s.writing.Unlock()
	// s will not receive again the commits that it has passed, so old has to apply those first.
	if err := old.Await(ctx, s.Applied()); err != nil {
		return err
	}
	old.writing.Lock()
	for _, w := range old.applier.writers {
		s.applier.writers = append(s.applier.writers, w.Follow(s, old.Applied()))
	}
	old.applier.writers = nil
	// The columns that join have missed what s has staged so far, and what old has staged will not be used.
	old.applier.restage()
	s.applier.restage()
	s.requestKeepalive() // its answer starts the staging
	// The position of old must not advance any more, because readers may still be waiting on it.
	old.replaced.Store(true)
	old.writing.Unlock()
	old.Stop()
	return nil
}

// Remove stops applying changes to a column.
func (s *Stream) Remove(c *column.Column) {
	s.writing.Lock()
	defer s.writing.Unlock()
	s.applier.writers = slices.DeleteFunc(s.applier.writers, func(w *column.Writer) bool { return w.Column == c })
	for _, t := range s.applier.inProgress {
		t.removeColumn(c)
	}
}

// Empty reports whether the stream has no columns. It takes no lock, so only the goroutine that calls TakeOver and Remove may call it.
func (s *Stream) Empty() bool { return len(s.applier.writers) == 0 }

// Images returns an image of each column that has not failed, and the position that they are all at.
// It returns none while a column that was taken over is still ahead of the stream.
func (s *Stream) Images() (images []*column.Image, at mvcc.LSN) {
	s.writing.Lock()
	defer s.writing.Unlock()
	at = s.Applied()
	if slices.ContainsFunc(s.applier.writers, func(w *column.Writer) bool { return w.From > at }) {
		return nil, at
	}
	for _, w := range s.applier.writers {
		if w.Err() == nil {
			images = append(images, w.Image())
		}
	}
	return images, at
}
