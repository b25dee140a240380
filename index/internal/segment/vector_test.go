package segment

import (
	"slices"
	"testing"
)

func TestMassPruningKeepsTheHeaviestEntries(t *testing.T) {
	for share, want := range map[float64][]uint32{0.1: {2}, 0.5: {2}, 0.6: {2, 0}, 0.9: {2, 0, 3}} {
		entries := []Entry{{0, 3}, {1, 0.5}, {2, -5}, {3, 1.5}}
		var got []uint32
		for _, e := range entries[:Heaviest(entries, share)] {
			got = append(got, e.Term)
		}
		if !slices.Equal(got, want) {
			t.Errorf("share %v keeps the terms %v, not %v", share, got, want)
		}
	}
}
