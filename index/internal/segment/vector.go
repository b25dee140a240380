package segment

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/pgsindi/pgsindi/index/internal/dict"
)

// MaxEntries is the most entries in a vector.
const MaxEntries = 16000

// A Vector is a row or a query as the caller gave it. It has the fields of
// index.Vector, which converts to it.
type Vector struct {
	IDs     []uint32
	Tokens  []string
	Weights []float32
}

// Term returns the name of term i.
func (v Vector) Term(i int) dict.Name {
	if len(v.IDs) > 0 {
		return dict.ID(v.IDs[i])
	}
	return dict.Text(v.Tokens[i])
}

// Describe names term i for an error message.
func (v Vector) Describe(i int) string {
	if len(v.IDs) > 0 {
		return fmt.Sprintf("id %d", v.IDs[i])
	}
	return fmt.Sprintf("token %.64q", v.Tokens[i])
}

// RepeatedTermError says that term i occurs twice in the vector.
func (v Vector) RepeatedTermError(i int) error {
	return fmt.Errorf("a vector has %s twice", v.Describe(i))
}

// An Entry is one term of a vector and its weight. The term is a number, which
// has a meaning only in the forward index or dictionary that gave it out.
type Entry struct {
	Term   uint32
	Weight float32
}

// Heaviest is the paper's mass pruning. It moves to the front the fewest entries
// that hold the given share of the vector's mass, which is the sum of its weights'
// magnitudes. It returns how many they are.
func Heaviest(entries []Entry, share float64) int {
	if share >= 1 {
		return len(entries)
	}
	slices.SortFunc(entries, func(a, b Entry) int { return cmp.Compare(Magnitude(b.Weight), Magnitude(a.Weight)) })
	var mass float64
	for _, e := range entries {
		mass += float64(Magnitude(e.Weight))
	}
	n := 0
	for missing := share * mass; n < len(entries) && missing > 0; n++ {
		missing -= float64(Magnitude(entries[n].Weight))
	}
	return n
}

// RoundingError bounds the relative error of a stored weight.
const RoundingError = 0x1p-11

// round keeps eleven significant bits of a weight. Subnormal weights stay as
// they are, so that none becomes zero.
func round(weight float32) float32 {
	if exponent(weight) == subnormal {
		return weight
	}
	return math.Float32frombits((math.Float32bits(weight) + 1<<12) &^ (1<<13 - 1))
}

// subnormal is what exponent returns for zero and for subnormal numbers.
const subnormal = -127

func exponent(weight float32) int { return int(math.Float32bits(weight)>>23&0xff) - 127 }

// Sign returns 0 for a positive weight and 1 for a negative one.
func Sign(weight float32) uint32 { return math.Float32bits(weight) >> 31 }

// Magnitude returns the absolute value of a weight.
func Magnitude(weight float32) float32 {
	return math.Float32frombits(math.Float32bits(weight) &^ (1 << 31))
}
