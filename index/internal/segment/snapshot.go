package segment

import (
	"slices"

	"github.com/pgsindi/pgsindi/index/internal/mem"
)

// A Snapshot is a list of segments that later deletions do not affect. It holds
// a reference to each of them until ReleaseSegments.
type Snapshot struct {
	Segments []Segment
	Rows     int // the number of live rows
	Longest  int // the most entries in any row
	Terms    int // the most terms in any segment

	Mapped    []*mem.File // the files from which segments read some of their parts
	DiskBytes int64       // the size of those parts

	bytes int64
}

// Add appends a segment, with the deletions that it has now.
func (s *Snapshot) Add(seg *Segment) {
	s.Segments = append(s.Segments, seg.Share())
	s.Rows += seg.LiveRows()
	s.Longest, s.Terms = max(s.Longest, seg.Longest), max(s.Terms, seg.Terms())
	s.bytes += int64(len(seg.Memory.Block()) + mem.Size(seg.Deleted.words))
	if seg.Mapped != nil {
		s.Mapped, s.DiskBytes = append(s.Mapped, seg.Mapped), s.DiskBytes+int64(seg.DiskBytes())
	}
}

// ReleaseSegments drops the snapshot's reference to each of its segments.
func (s *Snapshot) ReleaseSegments() {
	for _, seg := range s.Segments {
		seg.Release()
	}
}

// Vocabularies returns the vocabularies that the segments use, each once.
func (s *Snapshot) Vocabularies() (all []*Vocabulary) {
	for _, seg := range s.Segments {
		if seg.Vocabulary != nil && !slices.Contains(all, seg.Vocabulary) {
			all = append(all, seg.Vocabulary)
		}
	}
	return all
}

// Bytes returns the memory that the segments and their vocabularies take.
func (s *Snapshot) Bytes() int64 {
	bytes := s.bytes
	for _, v := range s.Vocabularies() {
		bytes += int64(v.Bytes())
	}
	return bytes
}
