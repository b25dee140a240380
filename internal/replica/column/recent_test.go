package column

import (
	"fmt"
	"slices"
	"testing"
	"time"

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

// The stream's xids have 32 bits, and here wrap around.
func TestKeysHiddenFromAReader(t *testing.T) {
	const epoch = 3 << 32
	at := func(xmax int, running ...int) mvcc.Snapshot {
		text := fmt.Sprintf("1:%d:", epoch+xmax)
		for _, xid := range running {
			text += fmt.Sprint(epoch+xid, ",")
		}
		return snapshotOf(t, text)
	}
	log := newRecentLog(at(-5))
	for _, xid := range []int{-2, 4, -1, 3} {
		commit := &transaction{xid: uint32(xid)}
		commit.changed.add(fmt.Append(nil, xid))
		commit.added.add([]byte("new"))
		log.add(commit)
	}
	expect := func(reader mvcc.Snapshot, want string) {
		t.Helper()
		got := "unknown"
		if keys, known := log.hiddenFrom(reader, false); known {
			slices.SortFunc(keys, slices.Compare)
			got = fmt.Sprintf("%s", keys)
		}
		if got != want {
			t.Errorf("reader %v: got %s, want %s", reader, got, want)
		}
	}
	expect(at(5), "[]")
	expect(at(5, -2, 3), "[-2 3]")
	expect(at(4), "[4]")
	expect(at(-1), "[-1 3 4]")
	expect(at(-6), "unknown")

	log.trim([]mvcc.Snapshot{at(0), at(5)})
	expect(at(0), "[3 4]")
	expect(at(-2), "unknown")

	bulk := &transaction{xid: 5}
	for range maxRecentKeys + 1 {
		bulk.changed.add(nil)
	}
	log.add(bulk)
	expect(at(5), "unknown")
	expect(at(6), "[]")
}

func TestKeptRowsCostAnOldReaderNothing(t *testing.T) {
	old, now := mvcc.Snapshot{Xmax: 1}, mvcc.Snapshot{Xmax: 100}
	log := newRecentLog(old)
	const commits = maxLoggedKeys/maxRecentKeys + 2
	for xid := range uint32(commits) {
		commit := &transaction{xid: 1 + xid}
		for range maxRecentKeys {
			commit.kept.add([]byte("kept"))
		}
		commit.changed.add([]byte("changed"))
		log.add(commit)
	}
	log.trim([]mvcc.Snapshot{old, now})
	if keys, known := log.hiddenFrom(old, false); !known || fmt.Sprintf("%s", keys) != "[changed]" || log.size > maxLoggedKeys {
		t.Errorf("the old reader gets %s (known: %v) from a log of size %d", keys, known, log.size)
	}
	if _, known := log.hiddenFrom(old, true); known {
		t.Error("the keys that trim has dropped count as known")
	}
	if keys, known := log.hiddenFrom(mvcc.Snapshot{Xmax: commits}, true); !known || len(keys) != 2 {
		t.Errorf("the last commit has touched %s (known: %v)", keys, known)
	}
	if !log.splits(commits-1, now, map[string]bool{"kept": true}) || log.splits(commits-1, now, map[string]bool{"other": true}) {
		t.Error("a commit does not split just the candidates that have one of its rows")
	}
}

func TestHistoryWaitsForOldReaders(t *testing.T) {
	var h SnapshotHistory
	tick := func(second int, oldestXmin uint64) uint64 {
		h.Add(mvcc.Snapshot{Xmax: uint64(second)}, oldestXmin, time.Unix(int64(second), 0))
		return h.snapshots[0].Xmax
	}
	for second := 1; second < 5000; second++ {
		if first := tick(second, 10); first > 10 || len(h.snapshots) > maxSnapshots {
			t.Fatalf("at %d s there are %d snapshots, from %d on", second, len(h.snapshots), first)
		}
	}
	if first := tick(5000, 5000); first != 4939 {
		t.Errorf("without the reader, the first snapshot is %d and not that of a minute ago", first)
	}
}

func TestLongKeysOfSeveralCommitsCountByLength(t *testing.T) {
	const parts = 100
	var lists []keyList
	for i := range maxRecentKeys/parts + 1 {
		if _, known := union(lists); !known {
			t.Fatalf("%d long keys are too many", i)
		}
		lists = append(lists, keyList{keys: [][]byte{fmt.Appendf(nil, "%*d", (parts-1)*keyBytes, i)}})
	}
	if _, known := union(lists); known {
		t.Error("the keys are past the limit, and count as known")
	}
}
