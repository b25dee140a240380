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

// A segment stays in memory if less than minMovable of it could be moved to disk. Only tests change it.
var minMovable int64 = 32 << 10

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
// posting lists. Bytes may therefore still exceed the limit. New rows take memory again,
// until the next call. A merge of segments that are on disk puts its result there too.
// The memory is freed only once older views are released.
//
// Fit may be called from any goroutine, but not during Compact or Close.
func (x *Index) Fit(limit int64, store Store) error {
	x.mu.Lock()
	defer x.mu.Unlock()
	if err := x.damage(); err != nil {
		return err
	}
	x.store.Store(&store)
	moves, fits := x.planMoves(limit)
	if !fits && (len(x.seals) > 0 || x.memtable.Bytes() > 0) {
		x.flush() // only sealed rows can be moved
		vocabulary := x.memtable.Vocabulary
		x.memtable = segment.NewMemtable() // this frees its buffers
		x.memtable.Vocabulary = vocabulary
		moves, _ = x.planMoves(limit)
	}
	for _, m := range moves {
		old := m.segment.Core
		if err := relocate(&m.segment.Segment, m.onDisk, store); err != nil {
			return x.noteDamage(err)
		}
		x.replaceInLastCommit(old, m.segment.Core) // this frees the old copy before the next one is made
	}
	return nil
}

// Fit does for the batch's rows what [Index.Fit] does.
func (b *Batch) Fit(limit int64, store Store) error {
	return b.rows.Fit(limit-b.touched.bytes(), store)
}

// MemoryRange returns what Bytes would be with as much as possible on disk, what it is now, and what it
// would be with nothing on disk. The least is an estimate while some rows are not committed.
// MemoryRange may be called from any goroutine.
func (x *Index) MemoryRange() (least, now, most int64) {
	x.mu.Lock()
	defer x.mu.Unlock()
	now = x.bytes()
	least, most = int64(x.keys.Footprint()), now
	for _, seg := range x.segments {
		most += arenaBytes(seg.Core, seg.OnDisk)
		if isMovable(seg.Core) {
			least += int64(seg.Bytes()) + arenaBytes(seg.Core, seg.OnDisk) - arenaBytes(seg.Core, segment.Parts)
		} else if seg.Sealed() {
			least += int64(seg.Bytes())
		}
	}
	return least, now, most
}

// replaceInLastCommit makes new views use another copy of a core. It publishes none of the writer's changes.
func (x *Index) replaceInLastCommit(old, moved *segment.Core) {
	last := x.current.Load()
	if !slices.ContainsFunc(last.Segments, func(seg segment.Segment) bool { return seg.Core == old }) {
		return
	}
	s := &snapshot{index: x, options: x.options, changes: last.changes}
	s.refs.Store(1)
	for _, seg := range last.Segments {
		if seg.Core == old {
			seg.Core = moved
		}
		s.Add(&seg)
	}
	last.saving.Lock()
	s.root, s.rootSamples = last.root, last.rootSamples // the files are the same
	last.saving.Unlock()
	x.current.Swap(s).release()
}

// placeOutput puts as many parts of a merge's output on disk as its largest input has there. If the
// store fails, the output stays in memory, and the next Fit reports that. It needs no lock.
func (x *Index) placeOutput(m *merge) {
	largest := slices.MaxFunc(m.inputs, func(a, b segment.Segment) int { return cmp.Compare(a.LiveSize(), b.LiveSize()) })
	if store := x.store.Load(); store != nil && largest.OnDisk > 0 && m.output != nil && isMovable(m.output) {
		output := segment.Segment{Core: m.output}
		_ = relocate(&output, largest.OnDisk, *store)
		m.output = output.Core
	}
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
	excess := x.bytes() - max(0, limit)
	for _, seg := range x.segments {
		if isMovable(seg.Core) {
			moves, excess = append(moves, move{segment: seg}), excess+arenaBytes(seg.Core, seg.OnDisk)
		}
	}
	// Starting with the segments that are furthest on disk already keeps the moves few.
	slices.SortStableFunc(moves, func(a, b move) int { return cmp.Compare(b.segment.OnDisk, a.segment.OnDisk) })
	for part := segment.Parts - 1; part >= 0; part-- {
		for i := 0; i < len(moves) && excess > 0; i++ {
			moves[i].onDisk++
			excess -= int64(mem.Size(*moves[i].segment.Parts()[part]))
		}
	}
	moves = slices.DeleteFunc(moves, func(m move) bool { return m.onDisk == m.segment.OnDisk })
	slices.SortStableFunc(moves, func(a, b move) int { return cmp.Compare(b.onDisk-b.segment.OnDisk, a.onDisk-a.segment.OnDisk) })
	return moves, excess <= 0
}

func isMovable(c *segment.Core) bool { return c.Sealed() && arenaBytes(c, segment.Parts) >= minMovable }

// arenaBytes returns the memory that a core's last n parts take when they are not on disk.
func arenaBytes(c *segment.Core, n int) (bytes int64) {
	parts := c.Parts()
	for _, part := range parts[segment.Parts-n:] {
		bytes += int64(mem.Size(*part))
	}
	return bytes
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
