package bench

import (
	"testing"

	"github.com/pgsindi/pgsindi/internal/bigann"
	"github.com/pgsindi/pgsindi/internal/corpus"
)

func TestEachWriteChangesTheVector(t *testing.T) {
	row := newWrittenRow(7, bigann.Vector{Terms: []int32{0, 4}, Weights: []float32{1, 2}}, corpus.Sparsevec, 9)
	for i, want := range []string{"{1:1,5:2,2:1e-20}/9", "{1:1,5:2}/9", "{1:1,5:2,2:1e-20}/9"} {
		if got := row.nextVector(); got != want {
			t.Errorf("write %d sets %s, want %s", i, got, want)
		}
	}
}
