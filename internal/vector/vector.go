// Package vector reads sparsevec and jsonb values, as Postgres and its clients
// write them.
//
// Where Postgres accepts a value and this package does too, both read the same
// vector. Either may reject what the other accepts: a query always goes on to
// Postgres as it came, so that any error is Postgres's own.
package vector

import (
	"errors"
	"math"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgsindi/pgsindi/index"
)

// A Type is the SQL type of a vector.
type Type int

// The types that can be indexed.
const (
	Sparsevec Type = iota
	JSONB
)

// TypeOf returns the type of an indexed column, given its OID. That of sparsevec varies.
func TypeOf(oid uint32) Type {
	if oid == pgtype.JSONBOID {
		return JSONB
	}
	return Sparsevec
}

// smallestWeight is the smallest normal float32.
const smallestWeight = 0x1p-126

var errMalformed = errors.New("malformed vector")

// A Vector is reused from one value to the next. It holds no zero weight.
type Vector struct {
	index.Vector
	// Dimensions is a sparsevec's; for jsonb it is 0.
	Dimensions int
	// Huge says that a weight, or the number of them, is past the index's limits.
	Huge bool
	// Tiny says that a weight was raised to the smallest that a float32 holds well.
	Tiny bool
}

// ReadStored reads a value that Postgres wrote.
func (v *Vector) ReadStored(t Type, binary bool, data []byte) error {
	return v.read(t, binary, data, true)
}

// ReadQuery reads a value that a client wrote.
func (v *Vector) ReadQuery(t Type, binary bool, data []byte) error {
	return v.read(t, binary, data, false)
}

func (v *Vector) read(t Type, binary bool, data []byte, canonical bool) (err error) {
	*v = Vector{Vector: index.Vector{IDs: v.IDs[:0], Tokens: v.Tokens[:0], Weights: v.Weights[:0]}}
	switch {
	case t == Sparsevec && binary:
		err = v.readSparsevecBinary(data)
	case t == Sparsevec:
		err = v.readSparsevecText(string(data))
	case !binary:
		err = v.readJSON(data, canonical)
	case len(data) > 0 && data[0] == jsonbVersion:
		err = v.readJSON(data[1:], canonical)
	default:
		err = errMalformed
	}
	v.Huge = v.Huge || len(v.Weights) > index.MaxEntries
	return err
}

// addWeight appends a weight unless it is zero, and reports whether it did.
func (v *Vector) addWeight(weight float64) bool {
	switch magnitude := math.Abs(weight); {
	case magnitude == 0:
		return false
	case magnitude < smallestWeight:
		weight, v.Tiny = math.Copysign(smallestWeight, weight), true
	case math.IsNaN(weight) || float64(float32(magnitude)) > index.MaxWeight:
		v.Huge = true
	}
	v.Weights = append(v.Weights, float32(weight))
	return true
}
