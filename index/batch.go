package index

import (
	"bytes"
	"slices"

	"github.com/pgsindi/pgsindi/index/internal/dict"
	"github.com/pgsindi/pgsindi/index/internal/segment"
)

// A Batch collects many changes to an index without making them. It builds the segments
// for its rows as they arrive, so Apply takes little time however many they are. The
// index can be changed and committed meanwhile, and can have several batches.
//
// The methods for rows mean what those of [Index] do. They see the index as it is at the
// time of the call, with the batch's changes on top. Only the index's writer may call
// them. End each batch with Apply or Discard.
type Batch struct {
	base    *Index
	rows    *Index // the rows that the batch has put; it is never committed
	cleared bool   // Clear was called, so no row of base survives
	// touched has the keys that the batch has put or deleted. Their rows in base no longer count.
	touched keySet
	// replaced has an entry for each segment that base had when the batch began, with the slots
	// of the touched keys. It saves Apply from looking for each key in each segment.
	replaced map[*workingSegment][]uint16
}

// NewBatch returns an empty batch of changes to the index.
func (x *Index) NewBatch() *Batch {
	x.mu.Lock()
	defer x.mu.Unlock()
	b := &Batch{base: x, replaced: make(map[*workingSegment][]uint16, len(x.segments))}
	for _, seg := range x.segments {
		b.replaced[seg] = nil
	}
	b.rows = &Index{options: x.options, memtable: segment.NewMemtable(), vocabulary: x.vocabulary}
	b.rows.memtable.Vocabulary = x.vocabulary
	b.rows.publish()
	return b
}

// Bytes returns the memory that the batch holds.
func (b *Batch) Bytes() int64 { return b.rows.Bytes() + b.touched.bytes() }

// Put inserts a row, or replaces the row with that key. After an error the rows are unchanged.
func (b *Batch) Put(key []byte, v Vector, labels ...uint32) error {
	if err := b.rows.Put(key, v, labels...); err != nil {
		return err
	}
	b.touch(dict.Key(key))
	return nil
}

// Holds reports whether the row with this key already has this vector and these labels.
func (b *Batch) Holds(key []byte, v Vector, labels ...uint32) bool {
	return b.indexOf(key).Holds(key, v, labels...)
}

// Labels returns the labels of a row, or nil if there is no such row.
func (b *Batch) Labels(key []byte) []uint32 { return b.indexOf(key).Labels(key) }

// Delete removes a row, and reports whether there was one.
func (b *Batch) Delete(key []byte) bool {
	if b.indexOf(key) == b.rows {
		return b.rows.Delete(key)
	}
	if b.base.Labels(key) == nil {
		return false
	}
	b.touch(dict.Key(key))
	return true
}

// Rekey moves a row to another key, and replaces any row with that key. If no row
// has the key from, it changes nothing and returns false.
func (b *Batch) Rekey(from, to []byte) bool {
	labels := b.Labels(from)
	if labels == nil || bytes.Equal(from, to) {
		return labels != nil
	}
	if b.indexOf(from) == b.rows {
		b.rows.Rekey(from, to)
	} else {
		b.copyRow(dict.Key(from), dict.Key(to), labels)
	}
	b.touch(dict.Key(from))
	b.touch(dict.Key(to))
	return true
}

// Relabel replaces the labels of a row. It does nothing if there is no such row.
func (b *Batch) Relabel(key []byte, labels ...uint32) error {
	if b.indexOf(key) == b.rows {
		return b.rows.Relabel(key, labels...)
	}
	if err := b.base.options.checkLabels(labels); err != nil {
		return err
	}
	if old := b.base.Labels(key); old != nil && !slices.Equal(old, labels) {
		name := dict.Key(key)
		b.copyRow(name, name, labels)
		b.touch(name)
	}
	return nil
}

// Clear removes every row, including those that the index gets until Apply.
func (b *Batch) Clear() {
	b.rows.Clear()
	b.cleared, b.touched, b.replaced = true, keySet{}, nil
}

// Discard frees the batch without changing the index. Any goroutine may call it, provided that
// the batch is not in use. After Apply or an earlier Discard, it does nothing.
func (b *Batch) Discard() {
	b.rows.Close()
	b.cleared, b.touched, b.replaced = true, keySet{}, nil
}

// Apply makes the batch's changes in the index, and ends the batch. Each key that the batch
// has put or deleted loses the row that it has in the index now. Like any other
// changes, these become visible with the index's next Commit.
func (b *Batch) Apply() {
	defer b.Discard()
	x := b.base
	if x.closed.Load() || b.rows.closed.Load() {
		return
	}
	segments := b.takeSegments()
	_ = x.noteDamage(b.rows.damage()) // a damaged batch may have lost changes
	if b.cleared {
		x.Clear()
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	b.deleteTouched()
	for _, seg := range segments {
		x.segments = append(x.segments, &workingSegment{Segment: seg.Segment})
		x.updateVocabulary(seg.Core)
		x.rows += seg.LiveRows()
		x.changes += int64(seg.LiveRows())
		x.dirty = true
	}
	for _, seg := range segments {
		if !x.keys.Full() {
			seg.AddLiveKeys(&x.keys)
		}
	}
	if len(segments) > 0 && x.keys.Full() {
		x.rebuildKeys()
	}
}

// indexOf returns the index that decides whether a key has a row.
func (b *Batch) indexOf(key []byte) *Index {
	if b.cleared || b.touched.has(dict.Key(key)) {
		return b.rows
	}
	return b.base
}

// touch records that a key's row in the base index, if it has one, no longer counts.
func (b *Batch) touch(key dict.Name) {
	if b.cleared || b.touched.has(key) {
		return
	}
	b.touched.add(key)
	x := b.base
	x.mu.Lock()
	defer x.mu.Unlock()
	if !x.keys.MayContain(key.Hash()) {
		return
	}
	for _, seg := range x.segments {
		if slot, ok := seg.Find(key); ok {
			if slots, old := b.replaced[seg]; old {
				b.replaced[seg] = append(slots, uint16(slot))
			}
			return
		}
	}
}

// copyRow puts a row into the batch, with the vector that the key from has in the base index.
func (b *Batch) copyRow(from, to dict.Name, labels []uint32) {
	b.rows.mu.Lock()
	defer b.rows.mu.Unlock()
	b.base.mu.Lock()
	defer b.base.mu.Unlock()
	if seg, slot := b.base.find(from); b.base.readRows(seg, func() { b.rows.memtable.StageCopy(seg, slot) }) {
		b.rows.insertStaged(to, labels)
	}
}

// takeSegments seals the batch's last rows, and hands all its segments over to the caller.
func (b *Batch) takeSegments() (segments []*workingSegment) {
	x := b.rows
	x.closed.Store(true) // this stops a merge, which the base index will do in its own time
	x.merger.Wait()
	x.mu.Lock()
	defer x.mu.Unlock()
	x.flush()
	segments, x.segments = x.segments, nil
	return segments
}

// deleteTouched deletes the rows of the touched keys from the base index, whose lock must be held.
func (b *Batch) deleteTouched() {
	x := b.base
	remove := func(seg *segment.Segment, slot int) {
		if !seg.Deleted.Has(slot) {
			seg.Delete(slot)
			x.rows--
			x.changes++
			x.dirty = true
		}
	}
	// Rows that were put or merged since the batch began have no recorded slot, so each of them is checked.
	checkEach := func(seg *segment.Segment) {
		for slot := range len(seg.Rows) {
			if b.touched.has(seg.Keys.Name(uint32(slot))) {
				remove(seg, slot)
			}
		}
	}
	checkEach(&x.memtable.Segment)
	for _, seg := range x.segments {
		slots, old := b.replaced[seg]
		if !old {
			checkEach(&seg.Segment)
		}
		for _, slot := range slots {
			remove(&seg.Segment, int(slot))
		}
	}
}

// A keySet is a set of keys. It may need several dictionaries, because each addresses its text with 32 bits.
type keySet []dict.Dictionary

func (s keySet) has(key dict.Name) bool {
	for i := range s {
		if _, ok := s[i].Find(key); ok {
			return true
		}
	}
	return false
}

func (s *keySet) add(key dict.Name) {
	if n := len(*s); n == 0 || len((*s)[n-1].AllText()) > maxText {
		*s = append(*s, dict.Dictionary{})
	}
	(*s)[len(*s)-1].Add(key)
}

func (s keySet) bytes() (total int64) {
	for i := range s {
		total += int64(s[i].Footprint())
	}
	return total
}
