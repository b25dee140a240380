package proxy

import (
	"encoding/binary"
	"math"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgsindi/pgsindi/internal/replica"
	"github.com/pgsindi/pgsindi/pgwire"
)

func isText(oid uint32) bool { return oid == pgtype.TextOID || oid == pgtype.VarcharOID }

// readInteger reads a parameter that plainly holds an integer.
func readInteger(p pgwire.Param) (n int64, ok bool) {
	switch {
	case p.Value == nil:
	case !p.Binary || isText(p.Type):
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

// readNumber reads a parameter that plainly holds a finite number.
func readNumber(p pgwire.Param) (x float64, ok bool) {
	switch n, isWhole := readInteger(p); {
	case isWhole:
		return float64(n), true
	case !p.Binary:
		var err error
		x, err = strconv.ParseFloat(strings.Trim(string(p.Value), " "), 64)
		ok = err == nil
	case p.Type == pgtype.Float4OID && len(p.Value) == 4:
		x, ok = float64(math.Float32frombits(binary.BigEndian.Uint32(p.Value))), true
	case p.Type == pgtype.Float8OID && len(p.Value) == 8:
		x, ok = math.Float64frombits(binary.BigEndian.Uint64(p.Value)), true
	}
	return x, ok && math.Abs(x) < 1e30
}

func integerParam(n int) pgwire.Param {
	return pgwire.Param{Type: pgtype.Int8OID, Value: strconv.AppendInt(nil, int64(n), 10)}
}

func textParam(text string) pgwire.Param {
	return pgwire.Param{Type: pgtype.TextOID, Value: append([]byte{}, text...)}
}

func arrayParam(arrayType uint32, elements []string) pgwire.Param {
	array := []byte{'{'}
	for _, element := range elements {
		array = appendElement(array, element)
	}
	return pgwire.Param{Type: arrayType, Value: append(array, '}')}
}

// keyParams returns an array for each column of the key.
func keyParams(columns []replica.KeyColumn, keys [][]byte) []pgwire.Param {
	params := make([]pgwire.Param, len(columns))
	for i, column := range columns {
		params[i] = pgwire.Param{Type: column.Array, Value: append(make([]byte, 0, 2+12*len(keys)), '{')}
	}
	for _, key := range keys {
		i := 0
		for text := range replica.SplitKey(key) {
			params[i].Value = appendElement(params[i].Value, text)
			i++
		}
	}
	for i := range params {
		params[i].Value = append(params[i].Value, '}')
	}
	return params
}

// appendElement adds to the text of an array that is open.
func appendElement[T string | []byte](array []byte, element T) []byte {
	if len(array) > 1 {
		array = append(array, ',')
	}
	array = append(array, '"')
	for i := range len(element) {
		if element[i] == '"' || element[i] == '\\' {
			array = append(array, '\\')
		}
		array = append(array, element[i])
	}
	return append(array, '"')
}
