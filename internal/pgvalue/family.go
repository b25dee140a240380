package pgvalue

import (
	"encoding/hex"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgsindi/pgsindi/pgwire"
)

// A Family is a group of types whose values are equal exactly when Postgres prints them alike.
type Family struct {
	// Names are those of its types in pg_type.
	Names []string
	// Print returns a value as Postgres would print it. It reports false for an unusual form.
	Print func(pgwire.Param) (text string, ok bool)

	arrays map[uint32]uint32 // the element type of each array type
}

var families = []*Family{
	{[]string{"int2", "int4", "int8"}, printInteger, map[uint32]uint32{
		pgtype.Int2ArrayOID: pgtype.Int2OID, pgtype.Int4ArrayOID: pgtype.Int4OID, pgtype.Int8ArrayOID: pgtype.Int8OID,
	}},
	{[]string{"text", "varchar"}, printText, map[uint32]uint32{pgtype.TextArrayOID: pgtype.TextOID, pgtype.VarcharArrayOID: pgtype.VarcharOID}},
	{[]string{"uuid"}, printUUID, map[uint32]uint32{pgtype.UUIDArrayOID: pgtype.UUIDOID}},
	{[]string{"bool"}, printBool, map[uint32]uint32{pgtype.BoolArrayOID: pgtype.BoolOID}},
}

// FamilyOf returns the family of a type, or nil if it has none.
func FamilyOf(oid uint32) *Family {
	for _, f := range families {
		for _, element := range f.arrays {
			if element == oid {
				return f
			}
		}
	}
	return nil
}

func printInteger(p pgwire.Param) (string, bool) {
	n, ok := ReadInteger(p)
	return strconv.FormatInt(n, 10), ok
}

func printText(p pgwire.Param) (string, bool) { return string(p.Value), true }

func printUUID(p pgwire.Param) (string, bool) {
	raw, err := p.Value, error(nil)
	if !p.Binary || IsText(p.Type) {
		raw, err = hex.DecodeString(strings.ReplaceAll(strings.Trim(string(p.Value), "{}"), "-", ""))
	}
	if err != nil || len(raw) != 16 {
		return "", false
	}
	digits := hex.EncodeToString(raw)
	return strings.Join([]string{digits[:8], digits[8:12], digits[12:16], digits[16:20], digits[20:]}, "-"), true
}

func printBool(p pgwire.Param) (string, bool) {
	if p.Binary && !IsText(p.Type) {
		return strconv.FormatBool(slices.Max(append([]byte{0}, p.Value...)) != 0)[:1], len(p.Value) == 1
	}
	value, err := strconv.ParseBool(string(p.Value))
	return strconv.FormatBool(value)[:1], err == nil
}
