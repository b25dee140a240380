package bench

import (
	"crypto/sha256"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/pgsindi/pgsindi/internal/bigann"
)

// graderOf returns a grader for the query {0: 1}, for which each row scores its one weight.
func graderOf(t *testing.T, weights []float32, truth bigann.Neighbors) (*grader, error) {
	t.Helper()
	var rows []bigann.Vector
	for _, weight := range weights {
		rows = append(rows, bigann.Vector{Terms: []int32{0}, Weights: []float32{weight}})
	}
	set := &bigann.Set{Dir: t.TempDir(), Rows: int64(len(rows))}
	if err := os.WriteFile(set.Path(bigann.BaseFile), bigann.EncodeCSR(1, rows), 0o600); err != nil {
		t.Fatal(err)
	}
	base, err := set.Base()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(base.Close)
	query := bigann.Vector{Terms: []int32{0}, Weights: []float32{1}}
	return newGrader(t.Context(), set, base, []bigann.Vector{query}, []bigann.Neighbors{truth}, len(truth.IDs))
}

func TestRecall(t *testing.T) {
	g, err := graderOf(t, []float32{3, 2, 2, 1.9999, 0, -1}, bigann.Neighbors{IDs: []int32{0, 1}, Scores: []float32{3, 2}})
	if err != nil {
		t.Fatal(err)
	}
	for name, test := range map[string]struct {
		rows []int32
		want float64
	}{
		"the best":               {[]int32{1, 0}, 1},
		"a tie beyond the truth": {[]int32{0, 2}, 1},
		"nearly a tie":           {[]int32{0, 3}, 0.5},
		"a row twice":            {[]int32{0, 0}, 0.5},
		"too few rows":           {[]int32{0}, 0.5},
		"spare rows":             {[]int32{4, 5, 0, 3}, 0.5},
	} {
		if got, err := g.recall(0, test.rows); got != test.want || err != nil {
			t.Errorf("%s: recall = %v, %v; want %v", name, got, err, test.want)
		}
	}
}

func TestWrongTruth(t *testing.T) {
	for want, truth := range map[string]bigann.Neighbors{
		"but it scores 2":   {IDs: []int32{0, 1}, Scores: []float32{3, 2.1}},
		"names row 0 twice": {IDs: []int32{0, 0}, Scores: []float32{3, 3}},
		"best first":        {IDs: []int32{1, 0}, Scores: []float32{2, 3}},
		"leaves out row 0":  {IDs: []int32{1, 2}, Scores: []float32{2, 1}},
	} {
		g, err := graderOf(t, []float32{3, 2, 1}, truth)
		if err == nil {
			_, err = g.recall(0, []int32{0, 1})
		}
		if err == nil || !strings.Contains(err.Error(), bigann.TruthFile) || !strings.Contains(err.Error(), want) {
			t.Errorf("error = %v, want one with %s and %q", err, bigann.TruthFile, want)
		}
	}
}

func TestSweep(t *testing.T) {
	// The recall reaches 0.9 at 1.33, 0.95 at 1.67, 0.99 at 2.44 and the ceiling at 3.55.
	picked, err := sweepEfforts(0.999, func(effort float64) (*setting, error) {
		return &setting{line: line{Effort: effort, Recall: 1 - 1.6*math.Pow(8, -effort)}}, nil
	})
	var efforts []float64
	for _, s := range picked {
		efforts = append(efforts, s.Effort)
	}
	if want := []float64{1, 1.375, 1.5, 1.6875, 2, 2.5, 3, 3.5, 4}; !slices.Equal(efforts, want) || err != nil {
		t.Errorf("efforts = %v, %v; want %v", efforts, err, want)
	}
}

// Published figures name a seed, so the bytes generated from a seed must never change.
func TestSyntheticSets(t *testing.T) {
	for kind, want := range map[string]struct {
		digest  string
		entries [2]float64 // of a row and of a query, on average
	}{
		"topical": {"91b5c266696236c5", [2]float64{126, 45}},
		"uniform": {"7de7c92665be8012", [2]float64{150, 50}},
		"lexical": {"c8de96aab02828fa", [2]float64{40, 6}},
	} {
		t.Run(kind, func(t *testing.T) {
			const n = 400
			dir := t.TempDir()
			if err := (Synthetic{Kind: kind, Rows: n, Queries: n, Seed: 1}).write(t.Context(), dir); err != nil {
				t.Fatal(err)
			}
			hash := sha256.New()
			for i, name := range []string{bigann.BaseFile, bigann.QueriesFile} {
				path := filepath.Join(dir, name)
				r, err := bigann.OpenCSR(path)
				if err != nil {
					t.Fatal(err)
				}
				defer r.Close()
				if _, err := r.ReadAll(); err != nil {
					t.Error(err)
				}
				if mean := float64(r.Entries) / n; math.Abs(mean/want.entries[i]-1) > 0.05 {
					t.Errorf("%s has %v entries a row, want about %v", name, mean, want.entries[i])
				}
				content, _ := os.ReadFile(path)
				hash.Write(content)
			}
			if got := fmt.Sprintf("%.8x", hash.Sum(nil)); got != want.digest {
				t.Errorf("digest = %s, want %s", got, want.digest)
			}
		})
	}
}
