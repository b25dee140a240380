// Package pgvalue reads and writes Postgres's values as they travel in the
// parameters of a statement.
//
// Its readers accept only the plain forms of a value. For any other form they
// report false, and the caller leaves the value to Postgres.
package pgvalue

import (
	"encoding/binary"
	"math"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgsindi/pgsindi/pgwire"
)

// IsText reports whether a type is text or varchar, whose binary format is the text itself.
func IsText(oid uint32) bool { return oid == pgtype.TextOID || oid == pgtype.VarcharOID }

// ReadInteger reads a parameter that holds an integer.
func ReadInteger(p pgwire.Param) (n int64, ok bool) {
	switch {
	case p.Value == nil:
	case !p.Binary || IsText(p.Type):
		n, err := strconv.ParseInt(strings.Trim(string(p.Value), " "), 10, 64)
		return n, err == nil
	case p.Type == pgtype.Int2OID && len(p.Value) == 2:
		return int64(int16(binary.BigEndian.Uint16(p.Value))), true
	case p.Type == pgtype.Int4OID && len(p.Value) == 4:
		return int64(int32(binary.BigEndian.Uint32(p.Value))), true
	case p.Type == pgtype.Int8OID && len(p.Value) == 8:
		return int64(binary.BigEndian.Uint64(p.Value)), true
	}
	return 0, false
}

// ReadNumber reads a parameter that holds a finite number of moderate size.
func ReadNumber(p pgwire.Param) (x float64, ok bool) {
	switch n, isWhole := ReadInteger(p); {
	case isWhole:
		return float64(n), true
	case !p.Binary:
		var err error
		x, err = strconv.ParseFloat(strings.Trim(string(p.Value), " "), 64)
		ok = err == nil
	case p.Type == pgtype.Float4OID && len(p.Value) == 4:
		x, ok = float64(math.Float32frombits(binary.BigEndian.Uint32(p.Value))), true
	case p.Type == pgtype.Float8OID:
		x, ok = ReadFloat8(p.Value)
	}
	return x, ok && math.Abs(x) < 1e30
}

// ReadFloat8 reads a float8 in binary format. It reports false for NULL.
func ReadFloat8(value []byte) (x float64, ok bool) {
	if len(value) != 8 {
		return 0, false
	}
	return math.Float64frombits(binary.BigEndian.Uint64(value)), true
}

// ReadOID reads the text of an OID.
func ReadOID(text []byte) (uint32, error) {
	oid, err := strconv.ParseUint(string(text), 10, 32)
	return uint32(oid), err
}

// Int8 returns a parameter of type bigint.
func Int8(n int) pgwire.Param {
	return pgwire.Param{Type: pgtype.Int8OID, Value: strconv.AppendInt(nil, int64(n), 10)}
}

// Float8 returns a parameter of type float8, in binary format.
func Float8(x float64) pgwire.Param {
	return pgwire.Param{Type: pgtype.Float8OID, Binary: true, Value: binary.BigEndian.AppendUint64(nil, math.Float64bits(x))}
}

// Bool returns a parameter of type boolean.
func Bool(value bool) pgwire.Param {
	return pgwire.Param{Type: pgtype.BoolOID, Value: strconv.AppendBool(nil, value)}
}

// OID returns a parameter of type oid.
func OID(oid uint32) pgwire.Param {
	return pgwire.Param{Type: pgtype.OIDOID, Value: strconv.AppendUint(nil, uint64(oid), 10)}
}

// Text returns a parameter of type text.
func Text(text string) pgwire.Param {
	return pgwire.Param{Type: pgtype.TextOID, Value: append([]byte{}, text...)}
}

// Name returns a parameter of type name.
func Name(name string) pgwire.Param {
	return pgwire.Param{Type: pgtype.NameOID, Value: append([]byte{}, name...)}
}
