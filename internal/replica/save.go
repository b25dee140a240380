package replica

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"maps"
	"time"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/checkpoint"
	"github.com/pgsindi/pgsindi/internal/mvcc"
)

// errPostponed is for a checkpoint that was not written, through no fault of the folder's.
var errPostponed = errors.New("the checkpoint is postponed")

// A saving writes one checkpoint, in the background.
type saving struct {
	*Replica
	folder   *checkpoint.Folder
	stream   *stream
	previous *manifest // nil if the folder has none
	// onlyQuiet postpones it if any column has changed.
	onlyQuiet bool

	cancel context.CancelFunc
	done   chan struct{}
	result *manifest
	err    error
}

// A frozen column is one between two transactions.
type frozen struct {
	saved  savedIndex
	views  [setCount]*index.View
	seenBy func(mvcc.Snapshot) bool
}

func (s *saving) start() *saving {
	ctx, cancel := context.WithCancel(context.Background())
	s.cancel, s.done = cancel, make(chan struct{})
	go func() {
		defer close(s.done)
		defer cancel()
		if s.err = contain(func() error { return s.run(ctx) }); s.err != nil && ctx.Err() != nil {
			s.err = errPostponed
		}
	}()
	return s
}

func (s *saving) run(ctx context.Context) error {
	m, columns := s.freeze()
	defer func() {
		for _, c := range columns {
			for _, view := range c.views {
				view.Release()
			}
		}
	}()
	p := s.previous
	quiet := m != nil && p != nil && p.Slot == m.Slot && maps.Equal(p.versions, m.versions)
	if len(columns) == 0 || quiet && p.Unchanged >= m.Position || !quiet && s.onlyQuiet {
		return errPostponed
	}
	if quiet {
		s.result = new(*p)
		s.result.Unchanged = m.Position
		return p.draft.Commit(s.result)
	}

	m.draft = s.folder.Begin()
	put := func(name string, write func(io.Writer) error) error {
		return cmp.Or(ctx.Err(), m.draft.Put(name, write))
	}
	for _, c := range columns {
		for i, view := range c.views {
			var err error
			if c.saved.Roots[i], err = view.Save(put); err != nil {
				return err
			}
		}
		m.Indexes = append(m.Indexes, c.saved)
	}
	// If Postgres refuses the anchor, to postpone the checkpoint would hold the slot back for as long as it does.
	if err := s.anchor(ctx, m, columns); sqlState(err) != "" && !isOutage(err) && !errors.Is(err, errStreamEnded) {
		return err
	} else if err != nil {
		return fmt.Errorf("%w: %w", errPostponed, err)
	}
	s.result = m
	return m.draft.Commit(m)
}

// freeze takes views of the stream's columns, all at one position. It takes none if there is no such position yet.
func (s *saving) freeze() (m *manifest, columns []frozen) {
	s.stream.writing.Lock()
	defer s.stream.writing.Unlock()
	at := s.stream.position()
	for _, f := range s.stream.applier.followers {
		if f.from > at {
			return nil, nil
		}
	}
	m = &manifest{lineage: s.stream.lineage, Slot: s.stream.slot, Position: at, Unchanged: at, versions: map[*Column]int64{}}
	for _, f := range s.stream.applier.followers {
		if !f.intact() {
			continue
		}
		c := frozen{seenBy: f.recent.seenBy(), saved: savedIndex{
			ID: f.id, Fingerprint: f.lastingFingerprint(), Edition: f.edition, Options: f.options, Key: f.key, Filters: f.filters,
			Dimensions: f.dimensions.Load(), Bytes: f.charged,
		}}
		for i, set := range f.sets {
			c.views[i] = set.View()
		}
		m.versions[f.Column], columns = f.version.Load(), append(columns, c)
	}
	return m, columns
}

// anchor writes the manifest's anchor into the WAL, once all commits in the
// columns are visible. One that waits for a synchronous standby is not.
func (s *saving) anchor(ctx context.Context, m *manifest, columns []frozen) error {
	for failures := 1; ; failures++ {
		m.Anchor = rand.Text()
		flushed, err := s.flusher.flush(ctx, m.Anchor)
		if err != nil {
			return err
		}
		// The message may have gone to a server that has taken the stream's place.
		if err := s.stream.await(ctx, flushed.lsn+1); err != nil {
			return err
		}
		visible := true
		for _, c := range columns {
			visible = visible && c.seenBy(flushed.snapshot)
		}
		if visible {
			m.Snapshot = flushed.snapshot.String()
			m.AnchorEnd, err = s.flusher.position(ctx)
			return err
		}
		if err := sleep(ctx, backoff(failures, 10*time.Millisecond, lastRetry)); err != nil {
			return err
		}
	}
}
