package tuple

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"

	"github.com/jackc/pgx/v5/pgtype"
)

// ErrColumnsChanged says that a row does not have the columns that its reader expects.
var ErrColumnsChanged = errors.New("the table's columns or replica identity have changed")

// textFromBinary has the types whose binary form can be converted to the text that Postgres would print.
// Every type that a filter column may have is among them.
var textFromBinary = map[uint32]struct {
	size   int // of the binary form, or 0 if that varies
	append func(text, value []byte) []byte
}{
	pgtype.Int2OID: {2, func(text, v []byte) []byte {
		return strconv.AppendInt(text, int64(int16(binary.BigEndian.Uint16(v))), 10)
	}},
	pgtype.Int4OID: {4, func(text, v []byte) []byte {
		return strconv.AppendInt(text, int64(int32(binary.BigEndian.Uint32(v))), 10)
	}},
	pgtype.Int8OID: {8, func(text, v []byte) []byte { return strconv.AppendInt(text, int64(binary.BigEndian.Uint64(v)), 10) }},
	pgtype.BoolOID: {1, func(text, v []byte) []byte { return append(text, "ft"[min(v[0], 1)]) }},
	pgtype.UUIDOID: {16, func(text, v []byte) []byte {
		return fmt.Appendf(text, "%x-%x-%x-%x-%x", v[:4], v[4:6], v[6:8], v[8:10], v[10:])
	}},
	pgtype.TextOID: {0, appendAsIs}, pgtype.VarcharOID: {0, appendAsIs}, pgtype.BPCharOID: {0, appendAsIs},
}

func appendAsIs(text, value []byte) []byte { return append(text, value...) }

// CanConvert reports whether AppendText accepts the binary form of a type.
func CanConvert(typeOID uint32) bool { return textFromBinary[typeOID].append != nil }

// AppendText appends the value of a field as Postgres would print it.
func AppendText(text []byte, f Field, typeOID uint32) ([]byte, error) {
	switch convert := textFromBinary[typeOID]; {
	case f.Kind != Binary:
		return append(text, f.Value...), nil
	case convert.append == nil || convert.size != 0 && convert.size != len(f.Value):
		return text, ErrColumnsChanged
	default:
		return convert.append(text, f.Value), nil
	}
}
