package index

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/pgsindi/pgsindi/index/internal/dict"
	"github.com/pgsindi/pgsindi/index/internal/recall"
	"github.com/pgsindi/pgsindi/index/internal/segment"
	"github.com/pgsindi/pgsindi/index/internal/topk"
)

var errClosed = errors.New("the index is closed")

// An Index maps keys to sparse vectors. View may be called from any goroutine,
// and the other methods from one goroutine at a time.
type Index struct {
	options    Options
	current    atomic.Pointer[snapshot] // the last commit
	closed     atomic.Bool
	merger     sync.WaitGroup
	calibrator recall.Calibrator
	// The recall of an effort depends on the forecasts. So each class of calibrated searches has a
	// forecaster that no other search teaches, and the other searches of that class have a second one.
	calibratedForecasters [recall.Classes]topk.Forecaster
	forecasters           [recall.Classes + 1]topk.Forecaster
	damaged               atomic.Pointer[error] // see Err
	store                 atomic.Pointer[Store] // the one that Fit was last given, or nil

	// mu guards the fields below, which the writer and the background merger
	// share. Readers never lock it. The unexported methods of Index expect it to be
	// held, unless they say otherwise.
	mu         sync.Mutex
	memtable   segment.Memtable
	segments   []*workingSegment
	seals      []*sealJob          // oldest first; empty between transactions
	vocabulary *segment.Vocabulary // the one that new segments use; may be nil
	// keys has every live key. It saves looking for a new key in each segment, which
	// would make the time of a load quadratic.
	keys    dict.Bloom
	rows    int
	changes int64 // counts the rows ever put or deleted
	dirty   bool  // there are changes to commit
	merging bool  // the background merger is running
}

// A workingSegment is a segment as the writer sees it, with the deletions that are not committed yet.
type workingSegment struct {
	segment.Segment
	busy    bool // it is being sealed or merged, or a merge of it has failed, so no merge may pick it
	dropped bool // it has left Index.segments, so all its rows count as deleted
}

// New returns an empty index. Close it to free its memory, most of which the
// garbage collector does not manage.
func New(options Options) (*Index, error) {
	if err := options.check(); err != nil {
		return nil, err
	}
	x := &Index{options: options, memtable: segment.NewMemtable()}
	x.publish()
	return x, nil
}

// Close empties the index and stops its background work. Views that were taken
// earlier stay valid until they are released. After Close, Put fails, and calling
// Close again does no harm.
func (x *Index) Close() {
	x.closed.Store(true)
	x.merger.Wait()
	x.calibrator.Close()
	x.Clear()
	x.Commit()
}

// Len returns the number of rows, including the changes not yet committed.
func (x *Index) Len() int {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.rows
}

// Bytes returns the memory that the writer holds, including the changes not yet
// committed. It does not count a merge in progress, what only the views of older commits
// hold, or what is read from files.
func (x *Index) Bytes() int64 {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.bytes()
}

func (x *Index) bytes() int64 {
	bytes := x.memtable.Bytes() + x.keys.Footprint()
	for _, seg := range x.segments {
		bytes += seg.Bytes()
	}
	return int64(bytes)
}

// Put inserts a row, or replaces the row with that key. It takes as many labels
// as Options.Labels says. After an error the rows are unchanged.
func (x *Index) Put(key []byte, v Vector, labels ...uint32) error {
	if x.closed.Load() {
		return errClosed
	}
	if len(key) > maxText {
		return fmt.Errorf("a key has %d bytes, but the limit is %d", len(key), maxText)
	}
	if err := cmp.Or(v.check(), x.options.checkLabels(labels)); err != nil {
		return err
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	if err := x.memtable.Stage(segment.Vector(v)); err != nil {
		return err
	}
	x.insertStaged(dict.Key(key), labels)
	return nil
}

// Holds reports whether the row with this key already has this vector and these
// labels, counting the changes not yet committed. Weights are compared after the
// index's rounding. A caller that skips such a Put leaves no deleted row behind.
func (x *Index) Holds(key []byte, v Vector, labels ...uint32) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	seg, slot := x.find(dict.Key(key))
	if seg == nil || !slices.Equal(seg.LabelsOf(slot), labels) || v.check() != nil {
		return false
	}
	var same bool
	return x.readRows(seg, func() { same = x.memtable.SameVector(seg, slot, segment.Vector(v)) }) && same
}

// readRows calls read, which may decode rows of a segment. It returns false if the segment's file is damaged.
func (x *Index) readRows(seg *segment.Segment, read func()) bool {
	return x.noteDamage(seg.Guard(read)) == nil
}

// Delete removes a row, and reports whether there was one.
func (x *Index) Delete(key []byte) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.remove(dict.Key(key))
}

// Rekey moves a row to another key, and replaces any row with that key. If no row
// has the key from, it changes nothing and returns false.
func (x *Index) Rekey(from, to []byte) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	key := dict.Key(from)
	seg, slot := x.find(key)
	if seg == nil || bytes.Equal(from, to) {
		return seg != nil
	}
	if x.readRows(seg, func() { x.memtable.StageCopy(seg, slot) }) {
		x.remove(key)
		x.insertStaged(dict.Key(to), seg.LabelsOf(slot))
	}
	return true
}

// Labels returns the labels of a row, including the changes not yet committed, or
// nil if there is no such row.
func (x *Index) Labels(key []byte) []uint32 {
	x.mu.Lock()
	defer x.mu.Unlock()
	seg, slot := x.find(dict.Key(key))
	if seg == nil {
		return nil
	}
	return append([]uint32{}, seg.LabelsOf(slot)...)
}

// Relabel replaces the labels of a row. It does nothing if there is no such row.
func (x *Index) Relabel(key []byte, labels ...uint32) error {
	if err := x.options.checkLabels(labels); err != nil {
		return err
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	name := dict.Key(key)
	seg, slot := x.find(name)
	if seg == nil || slices.Equal(seg.LabelsOf(slot), labels) {
		return nil
	}
	if !x.readRows(seg, func() { x.memtable.StageCopy(seg, slot) }) {
		return x.damage()
	}
	x.insertStaged(name, labels)
	return nil
}

// Clear removes every row.
func (x *Index) Clear() {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.awaitSeals(0)
	x.drop(func(*workingSegment) bool { return true })
	x.changes += int64(x.rows)
	x.memtable, x.vocabulary, x.keys, x.rows, x.dirty = segment.NewMemtable(), nil, dict.Bloom{}, 0, true
}

// Commit makes all changes since the last Commit visible at once, to the views
// that are taken from now on.
func (x *Index) Commit() {
	x.mu.Lock()
	defer x.mu.Unlock()
	if !x.dirty {
		return
	}
	x.flush()
	x.dirty = false
	x.publish()
}

// find returns the segment or memtable in which a key is live, and its slot there.
// It returns nil if there is no such row.
func (x *Index) find(key dict.Name) (_ *segment.Segment, slot int) {
	if !x.keys.MayContain(key.Hash()) {
		return nil, 0
	}
	if slot, ok := x.memtable.Find(key); ok {
		return &x.memtable.Segment, slot
	}
	for _, seg := range x.segments {
		if slot, ok := seg.Find(key); ok {
			return &seg.Segment, slot
		}
	}
	return nil, 0
}

func (x *Index) remove(key dict.Name) bool {
	seg, slot := x.find(key)
	if seg == nil {
		return false
	}
	seg.Delete(slot)
	x.rows--
	x.changes++
	x.dirty = true
	return true
}

// insertStaged stores the memtable's staged vector under key, in place of any row with that key.
func (x *Index) insertStaged(key dict.Name, labels []uint32) {
	x.remove(key)
	x.memtable.Add(key, labels)
	if x.keys.Full() {
		x.rebuildKeys()
	} else {
		x.keys.Add(key.Hash())
	}
	x.rows++
	x.changes++
	x.dirty = true
	if len(x.memtable.Rows) >= x.options.window() || x.memtable.Size() >= segment.MaxSize {
		x.sealInBackground()
	}
}

// rebuildKeys replaces the Bloom filter with one that has only the live keys, and room for twice as many.
func (x *Index) rebuildKeys() {
	x.keys = dict.NewBloom(2 * x.rows)
	x.memtable.AddLiveKeys(&x.keys)
	for _, seg := range x.segments {
		seg.AddLiveKeys(&x.keys)
	}
}

// drop removes the unwanted segments, and releases the writer's reference to them.
func (x *Index) drop(unwanted func(*workingSegment) bool) {
	x.segments = slices.DeleteFunc(x.segments, func(seg *workingSegment) bool {
		if seg.dropped = unwanted(seg); seg.dropped {
			seg.Release()
		}
		return seg.dropped
	})
}

// publish makes the writer's segments the current snapshot. The memtable must be empty.
func (x *Index) publish() {
	slices.SortStableFunc(x.segments, func(a, b *workingSegment) int { return cmp.Compare(len(b.Rows), len(a.Rows)) })
	s := &snapshot{index: x, options: x.options, changes: x.changes}
	s.refs.Store(1)
	s.Segments = make([]segment.Segment, 0, len(x.segments))
	for _, seg := range x.segments {
		s.Add(&seg.Segment)
	}
	if old := x.current.Swap(s); old != nil {
		old.release()
	}
}
