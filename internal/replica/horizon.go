package replica

import (
	"slices"
	"time"

	"github.com/pgsindi/pgsindi/internal/mvcc"
)

const (
	// readerAge is how old a reader's snapshot may be although no session holds it, as under READ COMMITTED.
	readerAge = time.Minute
	// maxSnapshots is the number past which a horizon forgets every other one.
	maxSnapshots = 512
)

// A horizon has snapshots from the past, oldest first. Every reader that is
// still about sees all that the first one does.
type horizon struct {
	snapshots []mvcc.Snapshot
	taken     []time.Time
}

// advance takes a snapshot of the present, and the oldest xmin that a session holds.
func (h *horizon) advance(now mvcc.Snapshot, oldestXmin uint64, at time.Time) {
	if n := len(h.snapshots); n > 0 && !now.Covers(h.snapshots[n-1]) {
		*h = horizon{} // it is another server
	}
	if n := len(h.snapshots); n > 0 && now.Equal(h.snapshots[n-1]) {
		h.forget(oldestXmin, at)
		return
	}
	h.snapshots, h.taken = append(h.snapshots, now), append(h.taken, at)
	h.forget(oldestXmin, at)
	if len(h.snapshots) > maxSnapshots {
		for i := maxSnapshots / 2; i > 0; i -= 2 {
			h.snapshots, h.taken = slices.Delete(h.snapshots, i, i+1), slices.Delete(h.taken, i, i+1)
		}
	}
}

func (h *horizon) forget(oldestXmin uint64, at time.Time) {
	for len(h.snapshots) > 1 && at.Sub(h.taken[1]) > readerAge && h.snapshots[1].Xmax <= oldestXmin {
		h.snapshots, h.taken = h.snapshots[1:], h.taken[1:]
	}
}
