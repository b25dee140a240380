package replica

import (
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"
)

// A Snapshot says which transactions had ended when it was taken.
type Snapshot struct {
	xmax    uint64   // none from here on had
	running []uint64 // nor had these, which ascend
}

// ParseSnapshot reads a pg_snapshot, such as 10:20:10,14,15.
func ParseSnapshot(text string) (s Snapshot, err error) {
	_, rest, _ := strings.Cut(text, ":")
	xmax, running, complete := strings.Cut(rest, ":")
	if s.xmax, err = strconv.ParseUint(xmax, 10, 64); err != nil || !complete {
		return s, fmt.Errorf("malformed snapshot %q", text)
	}
	for item := range strings.FieldsFuncSeq(running, func(c rune) bool { return c == ',' }) {
		xid, err := strconv.ParseUint(item, 10, 64)
		if err != nil {
			return s, fmt.Errorf("malformed snapshot %q", text)
		}
		s.running = append(s.running, xid)
	}
	slices.Sort(s.running)
	return s, nil
}

// Within returns the snapshot of a session whose own transaction has the given
// xid. Postgres leaves that out of those that are running, as if it had ended.
func (s Snapshot) Within(xid uint64) Snapshot {
	if at, listed := slices.BinarySearch(s.running, xid); xid < s.xmax && !listed {
		s.running = slices.Insert(slices.Clone(s.running), at, xid)
	}
	return s
}

// String returns what ParseSnapshot reads.
func (s Snapshot) String() string {
	xmin, running := s.xmax, make([]string, len(s.running))
	for i, xid := range s.running {
		xmin, running[i] = min(xmin, xid), strconv.FormatUint(xid, 10)
	}
	return fmt.Sprintf("%d:%d:%s", xmin, s.xmax, strings.Join(running, ","))
}

// Equal reports whether no transaction ended between two snapshots.
func (s Snapshot) Equal(other Snapshot) bool {
	return s.xmax == other.xmax && slices.Equal(s.running, other.running)
}

func (s Snapshot) ended(xid uint64) bool {
	_, running := slices.BinarySearch(s.running, xid)
	return xid < s.xmax && !running
}

// widen adds the epoch to an xid from the stream, which has only the low 32 bits.
func (s Snapshot) widen(xid uint32) uint64 { return s.xmax + uint64(int32(xid-uint32(s.xmax))) }

// sees is ended for an xid from the stream.
func (s Snapshot) sees(xid uint32) bool { return s.ended(s.widen(xid)) }

// covers reports whether every transaction that has ended for other has for s.
func (s Snapshot) covers(other Snapshot) bool {
	return s.xmax >= other.xmax && !slices.ContainsFunc(s.running, other.ended)
}

// endedSince yields the transactions that have ended for s, but not for earlier.
func (s Snapshot) endedSince(earlier Snapshot) iter.Seq[uint64] {
	return func(yield func(uint64) bool) {
		for _, xid := range earlier.running {
			if s.ended(xid) && !yield(xid) {
				return
			}
		}
		for xid := earlier.xmax; xid < s.xmax; xid++ {
			if s.ended(xid) && !yield(xid) {
				return
			}
		}
	}
}

// with returns s as if xid, which began after it, had ended too.
func (s Snapshot) with(xid uint64) Snapshot {
	const maxGap = 1024 // past which it is cheaper to know less
	if xid < s.xmax || xid-s.xmax > maxGap {
		return s
	}
	later := Snapshot{xmax: xid + 1, running: slices.Clone(s.running)}
	for between := s.xmax; between < xid; between++ {
		later.running = append(later.running, between)
	}
	return later
}
