package mvcc

import (
	"slices"
	"testing"
)

func FuzzSnapshot(f *testing.F) {
	f.Add("10:20:10,14,15", uint64(25))
	f.Fuzz(func(t *testing.T, text string, xid uint64) {
		s, err := ParseSnapshot(text)
		if err != nil || len(s.Running) > 0 && slices.Max(s.Running) >= s.Xmax || xid >= 1<<63 {
			return
		}
		if again, err := ParseSnapshot(s.String()); err != nil || !again.Equal(s) {
			t.Errorf("%v reads back as %v: %v", s, again, err)
		}
		later := s.WithEnded(xid)
		if !s.Covers(s) || !later.Covers(s) || later.Ended(xid-1) != s.Ended(xid-1) {
			t.Errorf("%v with %d is %v", s, xid, later)
		}
	})
}
