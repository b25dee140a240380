package harness

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/pgsindi/pgsindi/internal/bigann"
	"github.com/pgsindi/pgsindi/internal/corpus"
)

// Dimensions is the number of dimensions of the tests' vectors.
const Dimensions = 300

// Vectors makes seeded random vectors. About a tenth of their weights are negative.
type Vectors struct {
	*rand.Rand
	kind corpus.Type
}

// NewVectors returns a source of vectors, written as literals of the given type.
func NewVectors(kind corpus.Type, seed uint64) Vectors {
	return Vectors{rand.New(rand.NewPCG(seed, 0)), kind}
}

// Next returns a random vector with the given number of entries.
func (v Vectors) Next(entries int) string {
	terms := v.Perm(Dimensions)[:entries]
	slices.Sort(terms)
	var vector bigann.Vector
	for _, term := range terms {
		vector.Terms, vector.Weights = append(vector.Terms, int32(term)), append(vector.Weights, v.Float32()*2-0.2)
	}
	return v.kind.Literal(vector, Dimensions)
}

// OneTerm returns a vector with a single term.
func OneTerm(kind corpus.Type, term int32, weight float32) string {
	return kind.Literal(bigann.Vector{Terms: []int32{term}, Weights: []float32{weight}}, Dimensions)
}

// EachKind runs a test once for sparsevec and once for jsonb.
func EachKind(t *testing.T, test func(*testing.T, corpus.Type)) {
	t.Parallel()
	for _, kind := range []corpus.Type{corpus.Sparsevec, corpus.JSONB} {
		t.Run(string(kind), func(t *testing.T) { test(t, kind) })
	}
}
