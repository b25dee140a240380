package column

import (
	"slices"
	"time"

	"github.com/pgsindi/pgsindi/internal/mvcc"
)

const (
	// readerAge is how old a reader's snapshot may be although no session holds it any more, as under READ COMMITTED.
	readerAge = time.Minute
	// maxSnapshots is the length beyond which a history is thinned out.
	maxSnapshots = 512
)

// A SnapshotHistory has snapshots from the past, oldest first. Every reader that is still running
// sees all that the oldest one sees, so the columns need not remember those commits.
type SnapshotHistory struct {
	snapshots []mvcc.Snapshot
	taken     []time.Time
}

// Add records a current snapshot. oldestXmin is the oldest xmin that a session holds.
func (h *SnapshotHistory) Add(now mvcc.Snapshot, oldestXmin uint64, at time.Time) {
	if n := len(h.snapshots); n > 0 && !now.Covers(h.snapshots[n-1]) {
		*h = SnapshotHistory{} // the snapshot is from another server
	}
	if n := len(h.snapshots); n == 0 || !now.Equal(h.snapshots[n-1]) {
		h.snapshots, h.taken = append(h.snapshots, now), append(h.taken, at)
	}
	for len(h.snapshots) > 1 && at.Sub(h.taken[1]) > readerAge && h.snapshots[1].Xmax <= oldestXmin {
		h.snapshots, h.taken = h.snapshots[1:], h.taken[1:]
	}
	if len(h.snapshots) > maxSnapshots {
		// Drop every other snapshot of the older half.
		for i := maxSnapshots / 2; i > 0; i -= 2 {
			h.snapshots, h.taken = slices.Delete(h.snapshots, i, i+1), slices.Delete(h.taken, i, i+1)
		}
	}
}

// Trim drops from the column's recent log the commits that no reader needs any more.
func (h *SnapshotHistory) Trim(c *Column) { c.recent.trim(h.snapshots) }
