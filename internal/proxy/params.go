package proxy

import (
	"encoding/binary"
	"math"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgsindi/pgsindi/internal/replica"
	"github.com/pgsindi/pgsindi/internal/vector"
	"github.com/pgsindi/pgsindi/pgwire"
	"github.com/pgsindi/pgsindi/planner"
)

// readOperands takes the query vector and the page from the client's parameters.
func (s *search) readOperands(params []pgwire.Param) (err error) {
	if s.params = params; len(s.params) != s.plan.Params {
		return errRelay
	}
	if s.plan.Lifted {
		lifted := pgwire.Param{Type: s.columnType, Value: s.literal}
		if s.plan.Query.ViaText {
			lifted.Type = pgtype.TextOID
		}
		s.params = append(s.params, lifted)
	}
	if err := s.readQuery(); err != nil {
		return err
	}
	if s.limit, err = s.readInteger(s.plan.Limit); err != nil {
		return err
	}
	if s.plan.Offset.Param == 0 || s.value(s.plan.Offset).Value != nil {
		s.offset, err = s.readInteger(s.plan.Offset)
	}
	if err == nil && (s.limit <= 0 || s.offset < 0) {
		return errRelay
	}
	return err
}

// value returns an operand as a parameter; a constant has no type.
func (s *search) value(operand planner.Operand) pgwire.Param {
	if operand.Param == 0 {
		return pgwire.Param{Value: []byte(operand.Text)}
	}
	return s.params[operand.Param-1]
}

func (s *search) readQuery() error {
	param := s.value(s.plan.Query)
	cast := s.plan.Query.Cast != ""
	isText := param.Type == pgtype.TextOID || param.Type == pgtype.VarcharOID || param.Type == pgtype.JSONOID
	if cast && !s.castFits || param.Type != 0 && param.Type != s.columnType && (!cast || !isText) {
		return decline(reasonQueryType)
	}
	if s.readEarly() {
		s.query = s.early.vector
	} else if s.query.ReadQuery(vector.TypeOf(s.columnType), param.Binary && !isText, param.Value) != nil {
		return errRelay
	}
	if s.query.Huge || s.query.Tiny {
		return decline(reasonQueryRange)
	}
	return nil
}

// readInteger reads a LIMIT or OFFSET. It caps the value, far above any number of candidates.
func (s *search) readInteger(operand planner.Operand) (int, error) {
	param := s.value(operand)
	var n int64
	switch {
	case !param.Binary || param.Type == pgtype.TextOID || param.Type == pgtype.VarcharOID:
		var err error
		if n, err = strconv.ParseInt(strings.TrimSpace(string(param.Value)), 10, 64); err != nil {
			return 0, decline(reasonUnbounded)
		}
	case param.Type == pgtype.Int2OID && len(param.Value) == 2:
		n = int64(int16(binary.BigEndian.Uint16(param.Value)))
	case param.Type == pgtype.Int4OID && len(param.Value) == 4:
		n = int64(int32(binary.BigEndian.Uint32(param.Value)))
	case param.Type == pgtype.Int8OID && len(param.Value) == 8:
		n = int64(binary.BigEndian.Uint64(param.Value))
	default:
		return 0, decline(reasonUnbounded)
	}
	return int(min(max(n, -1), math.MaxInt32/8)), nil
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
