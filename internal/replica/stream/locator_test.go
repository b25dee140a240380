package stream

import (
	"testing"

	"github.com/pgsindi/pgsindi/internal/mvcc"
)

func snapshotOf(t *testing.T, text string) mvcc.Snapshot {
	t.Helper()
	s, err := mvcc.ParseSnapshot(text)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestStreamAccountsForCommits(t *testing.T) {
	l, since := new(commitLocator), &FlushPoint{snapshotOf(t, "5:10:5,7"), 100}
	for _, c := range []commit{{5, 300}, {10, 200}, {12, 400}, {11 + rememberedCommits, 500}} {
		l.record(c)
	}
	for snapshot, want := range map[string]mvcc.LSN{
		"5:10:5,7": 100, "7:11:7": 300, "7:13:7,11": 400, "5:11:5,7": 200,
		"10:10:": 0, "7:13:7": 0, "7:14:7,11": 0,
	} {
		if got, ok := l.lastCommitEnd(since, mvcc.Position{Snapshot: snapshotOf(t, snapshot), Flushed: 600}); got != want || ok != (want > 0) {
			t.Errorf("%s: got %d and %v, want %d", snapshot, got, ok, want)
		}
	}
	if _, ok := l.lastCommitEnd(since, mvcc.Position{Snapshot: snapshotOf(t, "7:11:7"), Flushed: 2 * maxCommitAge}); ok {
		t.Error("a commit from long ago counts")
	}
}
