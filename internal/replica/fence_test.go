package replica

import (
	"testing"

	"github.com/pgsindi/pgsindi/internal/mvcc"
)

func TestStreamAccountsForCommits(t *testing.T) {
	f, since := new(fence), &mark{snapshotOf(t, "5:10:5,7"), 100}
	for _, c := range []commit{{5, 300}, {10, 200}, {12, 400}, {11 + knownCommits, 500}} {
		f.note(c)
	}
	for snapshot, want := range map[string]mvcc.LSN{
		"5:10:5,7": 100, "7:11:7": 300, "7:13:7,11": 400, "5:11:5,7": 200,
		"10:10:": 0, "7:13:7": 0, "7:14:7,11": 0,
	} {
		if got, ok := f.account(since, mvcc.Position{Snapshot: snapshotOf(t, snapshot), Flushed: 600}); got != want || ok != (want > 0) {
			t.Errorf("%s: got %d and %v, want %d", snapshot, got, ok, want)
		}
	}
	if _, ok := f.account(since, mvcc.Position{Snapshot: snapshotOf(t, "7:11:7"), Flushed: 2 * knownSpan}); ok {
		t.Error("a commit from long ago counts")
	}
}
