package corpus

import (
	"strconv"

	"github.com/pgsindi/pgsindi/internal/bigann"
)

// A Type is the SQL type of a vector column.
type Type string

// The types that pgsindi indexes.
const (
	// Sparsevec needs the extension vector. Term t is stored at index t+1.
	Sparsevec Type = "sparsevec"
	// JSONB holds term t under the key "t".
	JSONB Type = "jsonb"
)

// MaxSparsevecDimensions is pgvector's limit.
const MaxSparsevecDimensions = 1_000_000_000

// Literal returns a vector in the type's text format, without SQL quotes, for use as
// a parameter. Only Sparsevec uses dimensions, which must equal the data set's.
func (t Type) Literal(v bigann.Vector, dimensions int) string {
	return string(t.appendLiteral(nil, v, dimensions))
}

func (t Type) appendLiteral(buf []byte, v bigann.Vector, dimensions int) []byte {
	buf = append(buf, '{')
	for i, term := range v.Terms {
		if i > 0 {
			buf = append(buf, ',')
		}
		if t == Sparsevec {
			buf = strconv.AppendInt(buf, int64(term)+1, 10)
		} else {
			buf = append(strconv.AppendInt(append(buf, '"'), int64(term), 10), '"')
		}
		buf = strconv.AppendFloat(append(buf, ':'), float64(v.Weights[i]), 'g', -1, 32)
	}
	buf = append(buf, '}')
	if t == Sparsevec {
		buf = strconv.AppendInt(append(buf, '/'), int64(dimensions), 10)
	}
	return buf
}
