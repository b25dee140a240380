package index

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

const (
	// MaxWeight is the greatest magnitude of a weight. No inner product of such
	// vectors overflows a float32.
	MaxWeight = 1e15
	// MaxEntries is the most entries in a row or a query.
	MaxEntries = 16000

	// maxText is the most bytes in a key, or in the tokens of one vector.
	maxText = 1 << 29
)

// A Vector is a sparse vector: a weight for each of its IDs, or else for each of
// its Tokens. They come in any order, each at most once. An ID never matches a
// token. The index keeps no reference to the slices or the strings.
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
			return fmt.Errorf("the weight of %s is %v, but must be from %g to %g", v.describe(i), weight, -MaxWeight, MaxWeight)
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

func (v Vector) term(i int) name {
	if len(v.IDs) > 0 {
		return idName(v.IDs[i])
	}
	return textName(v.Tokens[i])
}

func (v Vector) describe(i int) string {
	if len(v.IDs) > 0 {
		return "id " + strconv.FormatUint(uint64(v.IDs[i]), 10)
	}
	return fmt.Sprintf("token %.64q", v.Tokens[i])
}

func (v Vector) errRepeated(i int) error {
	return fmt.Errorf("a vector has %s twice", v.describe(i))
}

// roundingError bounds the relative error of round.
const roundingError = 0x1p-11

// round keeps eleven significant bits of a weight. Subnormal weights stay as
// they are, so that none becomes zero.
func round(weight float32) float32 {
	if exponent(weight) == subnormal {
		return weight
	}
	return math.Float32frombits((math.Float32bits(weight) + 1<<12) &^ (1<<13 - 1))
}

const subnormal = -127

func exponent(weight float32) int { return int(math.Float32bits(weight)>>23&0xff) - 127 }

func magnitude(weight float32) float32 {
	return math.Float32frombits(math.Float32bits(weight) &^ (1 << 31))
}

// pow2 is 2^exp, for exp from -126 to 127.
func pow2(exp int) float32 { return math.Float32frombits(uint32(exp+127) << 23) }
