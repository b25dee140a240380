// Package vector reads sparsevec and jsonb values, as Postgres and its clients
// write them, in text or binary format. It knows nothing of tables or statements.
//
// If both Postgres and this package accept a value, they read the same vector from
// it. Either may reject a value that the other accepts. That is safe because a
// query's vector always goes on to Postgres unchanged, so any error is Postgres's own.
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

// TypeOf returns the type of an indexed column, given the OID of its SQL type. The OID
// of sparsevec differs between databases, so every OID but jsonb's counts as sparsevec.
func TypeOf(oid uint32) Type {
	if oid == pgtype.JSONBOID {
		return JSONB
	}
	return Sparsevec
}

// smallestWeight is the smallest normal float32.
const smallestWeight = 0x1p-126

var errMalformed = errors.New("malformed vector")

// A Vector is a value that has been read, without its zero weights. Reading another
// value into it reuses its slices.
type Vector struct {
	index.Vector
	// Dimensions is the number of dimensions of a sparsevec, or 0 for jsonb.
	Dimensions int
	// Huge says that a weight, or the number of weights, exceeds the index's limits.
	Huge bool
	// Tiny says that a weight was too close to zero for a normal float32, and was raised to the smallest one.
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
