// Package mvcc has the values with which Postgres says what a session can see: snapshots of
// transactions, and positions in the write-ahead log (WAL).
//
// It knows nothing of connections, indexes or searches. Its values are immutable, so goroutines
// may share them.
package mvcc

import (
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pglogrepl"
)

// An LSN is a position in the WAL.
type LSN = pglogrepl.LSN

// A Position is a session's snapshot, with the WAL's flush and insert positions as they were read
// after the snapshot was taken. Every commit that the snapshot sees lies before Inserted.
type Position struct {
	Snapshot          Snapshot
	Flushed, Inserted LSN
}

// A Snapshot says which transactions had ended, by commit or abort, when it was taken.
// Its transaction IDs (xids) have 64 bits, so they do not wrap around.
type Snapshot struct {
	Xmax    uint64   // no transaction with this xid or a higher one had ended
	Running []uint64 // the lower xids that had not ended, in ascending order
}

// ParseSnapshot reads the text form of a pg_snapshot, such as 10:20:10,14,15.
func ParseSnapshot(text string) (s Snapshot, err error) {
	_, rest, _ := strings.Cut(text, ":")
	xmax, running, complete := strings.Cut(rest, ":")
	if s.Xmax, err = strconv.ParseUint(xmax, 10, 64); err != nil || !complete {
		return s, fmt.Errorf("malformed snapshot %q", text)
	}
	for item := range strings.FieldsFuncSeq(running, func(c rune) bool { return c == ',' }) {
		xid, err := strconv.ParseUint(item, 10, 64)
		if err != nil {
			return s, fmt.Errorf("malformed snapshot %q", text)
		}
		s.Running = append(s.Running, xid)
	}
	slices.Sort(s.Running)
	return s, nil
}

// Scan implements sql.Scanner, for a pg_snapshot that has been cast to text.
func (s *Snapshot) Scan(value any) (err error) {
	text, _ := value.(string)
	*s, err = ParseSnapshot(text)
	return err
}

// String returns the text form that ParseSnapshot reads.
func (s Snapshot) String() string {
	xmin, running := s.Xmax, make([]string, len(s.Running))
	for i, xid := range s.Running {
		xmin, running[i] = min(xmin, xid), strconv.FormatUint(xid, 10)
	}
	return fmt.Sprintf("%d:%d:%s", xmin, s.Xmax, strings.Join(running, ","))
}

// Within returns s with the session's own transaction, xid, listed as running.
// Postgres omits that transaction from a pg_snapshot, which makes it look as if it had ended.
func (s Snapshot) Within(xid uint64) Snapshot {
	if at, listed := slices.BinarySearch(s.Running, xid); xid < s.Xmax && !listed {
		s.Running = slices.Insert(slices.Clone(s.Running), at, xid)
	}
	return s
}

// WithEnded returns s as if the transaction xid, which began after s was taken, had ended too.
// The xids in between must then be listed as running. If they are too many, it returns s unchanged.
func (s Snapshot) WithEnded(xid uint64) Snapshot {
	const maxGap = 1024
	if xid < s.Xmax || xid-s.Xmax > maxGap {
		return s
	}
	later := Snapshot{Xmax: xid + 1, Running: slices.Clone(s.Running)}
	for between := s.Xmax; between < xid; between++ {
		later.Running = append(later.Running, between)
	}
	return later
}

// Equal reports whether the same transactions had ended for both snapshots.
func (s Snapshot) Equal(other Snapshot) bool {
	return s.Xmax == other.Xmax && slices.Equal(s.Running, other.Running)
}

// Ended reports whether the transaction xid had ended when s was taken.
func (s Snapshot) Ended(xid uint64) bool {
	_, running := slices.BinarySearch(s.Running, xid)
	return xid < s.Xmax && !running
}

// FullXID adds the epoch to a 32-bit xid, such as logical replication sends.
// The transaction must be within two billion of s.Xmax.
func (s Snapshot) FullXID(xid uint32) uint64 { return s.Xmax + uint64(int32(xid-uint32(s.Xmax))) }

// Sees reports whether s sees the committed transaction with the given 32-bit xid.
func (s Snapshot) Sees(xid uint32) bool { return s.Ended(s.FullXID(xid)) }

// Covers reports whether s sees every transaction that other sees.
func (s Snapshot) Covers(other Snapshot) bool {
	return s.Xmax >= other.Xmax && !slices.ContainsFunc(s.Running, other.Ended)
}

// EndedSince yields the transactions that had ended for s, but not for an earlier snapshot.
func (s Snapshot) EndedSince(earlier Snapshot) iter.Seq[uint64] {
	return func(yield func(uint64) bool) {
		for _, xid := range earlier.Running {
			if s.Ended(xid) && !yield(xid) {
				return
			}
		}
		for xid := earlier.Xmax; xid < s.Xmax; xid++ {
			if s.Ended(xid) && !yield(xid) {
				return
			}
		}
	}
}
