package index

import (
	"cmp"
	"errors"
	"io"
	"io/fs"
	"slices"
	"sync/atomic"

	"github.com/pgsindi/pgsindi/index/internal/format"
	"github.com/pgsindi/pgsindi/index/internal/mem"
	"github.com/pgsindi/pgsindi/index/internal/segment"
)

// A segment stays in memory if less than minMovable of it could be moved to disk.
const minMovable = 32 << 10

// ErrDamaged is wrapped by the errors which say that a file of the index does not have the content that was written to it.
var ErrDamaged = mem.ErrDamaged

// A Store keeps the files of an index that does not fit in memory. They are the same
// files that View.Save writes, so one directory can serve both purposes.
//
// Open must return an *os.File, as os.DirFS does. Put is like the argument of View.Save,
// and Open must find the file afterwards. Both may be called from several goroutines.
// The store may remove a file at any other time, since the index keeps it open.
type Store interface {
	fs.FS
	Put(name string, write func(io.Writer) error) error
}

// Fit makes the index take at most limit bytes of memory, as Bytes counts them. It moves
// parts of the index to the store's files, from which searches read them through the
// operating system's page cache. If there is room, it moves such parts back.
//
// The keys and the labels always stay in memory, as do the directories of rows and of
// posting lists. Bytes may therefore still exceed the limit. New rows and merged segments
// take memory again, until the next call. If there are uncommitted changes, the memory is
// freed only by the next Commit, and in any case only once older views are released.
func (x *Index) Fit(limit int64, store Store) error {
	x.mu.Lock()
	defer x.mu.Unlock()
	moves, fits := x.planMoves(limit)
	if !fits && (len(x.seals) > 0 || len(x.memtable.Rows) > 0) {
		x.flush() // only sealed rows can be moved
		moves, _ = x.planMoves(limit)
	}
	for _, m := range moves {
		if err := relocate(&m.segment.Segment, m.onDisk, store); err != nil {
			return x.noteDamage(err)
		}
		if !x.dirty {
			x.publish() // this frees the old copy before the next one is made
		}
	}
	return nil
}

// A move says how many of a segment's parts are to be on disk.
type move struct {
	segment *workingSegment
	onDisk  int
}

// planMoves returns the moves that leave as much in memory as the limit allows, and
// reports whether they reach it. The tails of all segments' lists go to disk first,
// then the vectors, and the heads last. The moves that free memory come first.
func (x *Index) planMoves(limit int64) (moves []move, fits bool) {
	excess := x.bytes() - limit
	for _, seg := range x.segments {
		if isMovable(seg.Core) {
			moves, excess = append(moves, move{segment: seg}), excess+int64(seg.DiskBytes())
		}
	}
	// Starting with the segments that are furthest on disk already keeps the moves few.
	slices.SortStableFunc(moves, func(a, b move) int { return cmp.Compare(b.segment.OnDisk, a.segment.OnDisk) })
	for part := segment.Parts - 1; part >= 0; part-- {
		for i := 0; i < len(moves) && excess > 0; i++ {
			moves[i].onDisk++
			excess -= int64(len(*moves[i].segment.Parts()[part]))
		}
	}
	moves = slices.DeleteFunc(moves, func(m move) bool { return m.onDisk == m.segment.OnDisk })
	slices.SortStableFunc(moves, func(a, b move) int { return cmp.Compare(b.onDisk-b.segment.OnDisk, a.onDisk-a.segment.OnDisk) })
	return moves, excess <= 0
}

func isMovable(c *segment.Core) bool {
	size := 0
	for _, n := range c.Shape().Parts {
		size += n
	}
	return c.Sealed() && size >= minMovable
}

// relocate replaces a segment's core with a copy that has this many parts on disk.
func relocate(s *segment.Segment, onDisk int, store Store) error {
	moved, err := format.Relocate(s.Core, onDisk, store, store.Put)
	if err == nil {
		s.Release()
		s.Core = moved
	}
	return err
}

// LoadWithin does what Load and then Fit would, but never has much more than limit bytes in memory.
func LoadWithin(store Store, root string, options Options, limit int64) (*Index, error) {
	var used atomic.Int64
	x, err := loadAndPlace(store, root, options, func(s *segment.Segment) error {
		if used.Add(int64(s.Bytes())) <= limit || !isMovable(s.Core) {
			return nil
		}
		return relocate(s, segment.Parts, store)
	})
	if err != nil {
		return nil, err
	}
	if err := x.Fit(limit, store); err != nil {
		x.Close()
		return nil, err
	}
	return x, nil
}

// DiskBytes returns how much of the view is read from files. Bytes does not include it.
func (v *View) DiskBytes() int64 { return v.snapshot.DiskBytes }

// Err returns an error that wraps ErrDamaged if a file from which the index reads has
// been changed or cannot be read. The index is then of no further use: its searches
// fail, and its changes may be lost. Err may be called from any goroutine.
func (x *Index) Err() error {
	view := x.View()
	defer view.Release()
	return view.snapshot.guard(func() {})
}

// damage returns the first damage that has been noted, or nil. It needs no lock.
func (x *Index) damage() error {
	if err := x.damaged.Load(); err != nil {
		return *err
	}
	return nil
}

// noteDamage records an error if it is about a damaged file, and returns it. It needs no lock.
func (x *Index) noteDamage(err error) error {
	if errors.Is(err, ErrDamaged) {
		x.damaged.CompareAndSwap(nil, new(err))
	}
	return err
}

// guard calls read, which may touch the snapshot's files, unless the index is damaged. See mem.Guard.
func (s *snapshot) guard(read func()) error {
	if err := s.index.damage(); err != nil {
		return err
	}
	return s.index.noteDamage(mem.Guard(s.Mapped, read))
}
