package replica

import (
	"fmt"
	"slices"
	"testing"
)

func snapshotOf(t *testing.T, text string) Snapshot {
	t.Helper()
	s, err := ParseSnapshot(text)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

// The stream's xids have 32 bits, and here wrap around.
func TestKeysHiddenFromAReader(t *testing.T) {
	const epoch = 3 << 32
	at := func(xmax int, running ...int) Snapshot {
		text := fmt.Sprintf("1:%d:", epoch+xmax)
		for _, xid := range running {
			text += fmt.Sprint(epoch+xid, ",")
		}
		return snapshotOf(t, text)
	}
	log := newRecentLog(at(-5))
	for _, xid := range []int{-2, 4, -1, 3} {
		commit := &transaction{xid: uint32(xid)}
		commit.touch(fmt.Append(nil, xid))
		log.add(commit)
	}
	expect := func(reader Snapshot, want string) {
		t.Helper()
		got := "unknown"
		if keys, known := log.hiddenFrom(reader); known {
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

	log.trim(at(0), at(5))
	expect(at(0), "[3 4]")
	expect(at(-2), "unknown")

	bulk := &transaction{xid: 5}
	for range maxRecentKeys + 1 {
		bulk.touch(nil)
	}
	log.add(bulk)
	expect(at(5), "unknown")
	expect(at(6), "[]")
}

func FuzzSnapshot(f *testing.F) {
	f.Add("10:20:10,14,15", uint64(25))
	f.Fuzz(func(t *testing.T, text string, xid uint64) {
		s, err := ParseSnapshot(text)
		if err != nil || len(s.running) > 0 && slices.Max(s.running) >= s.xmax || xid >= 1<<63 {
			return
		}
		later := s.with(xid)
		if !s.covers(s) || !later.covers(s) || later.ended(xid-1) != s.ended(xid-1) {
			t.Errorf("%v with %d is %v", s, xid, later)
		}
	})
}

func TestNamesStandby(t *testing.T) {
	for setting, want := range map[string]bool{
		"": false, "*": true, "a, PgSindi": true, `ANY 1 (a, "pgsindi")`: true, "FIRST 2 (a, *)": true, "pgsindi2": false,
	} {
		if namesStandby(setting, "pgsindi") != want {
			t.Errorf("%q: want %v", setting, want)
		}
	}
}
