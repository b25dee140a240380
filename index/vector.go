package index

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pgsindi/pgsindi/index/internal/segment"
)

const (
	// MaxWeight is the greatest magnitude of a weight. No inner product of such
	// vectors overflows a float32.
	MaxWeight = 1e15
	// MaxEntries is the most entries in a row or a query.
	MaxEntries = segment.MaxEntries

	// maxText is the most bytes in a key, or in the tokens of one vector.
	maxText = 1 << 29
)

// A Vector is a sparse vector: a list of terms, and a weight for each. The terms
// are either all IDs or all Tokens, and an ID never matches a token. They may come
// in any order, but each only once. The index keeps no reference to the slices or
// the strings.
type Vector struct {
	IDs     []uint32
	Tokens  []string
	Weights []float32
}

func (v Vector) check() error {
	switch terms := len(v.IDs) + len(v.Tokens); {
	case len(v.IDs) > 0 && len(v.Tokens) > 0:
		return errors.New("a vector has both ids and tokens")
	case terms != len(v.Weights):
		return fmt.Errorf("a vector has %d terms but %d weights", terms, len(v.Weights))
	case terms > MaxEntries:
		return fmt.Errorf("a vector has %d entries, but the limit is %d", terms, MaxEntries)
	}
	for i, weight := range v.Weights {
		if !(weight >= -MaxWeight && weight <= MaxWeight) {
			return fmt.Errorf("the weight of %s is %v, but must be from %g to %g", segment.Vector(v).Describe(i), weight, -MaxWeight, MaxWeight)
		}
	}
	text := 0
	for _, token := range v.Tokens {
		if text += len(token); text > maxText {
			return fmt.Errorf("a vector's tokens are longer than the limit of %d bytes", maxText)
		}
	}
	return nil
}

func (v Vector) clone() Vector {
	c := Vector{IDs: slices.Clone(v.IDs), Weights: slices.Clone(v.Weights)}
	for _, token := range v.Tokens {
		c.Tokens = append(c.Tokens, strings.Clone(token))
	}
	return c
}
