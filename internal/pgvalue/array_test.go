package pgvalue

import (
	"slices"
	"testing"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgsindi/pgsindi/pgwire"
)

// FuzzElements checks that any bytes are safe to read, and that what pgx writes is read back.
func FuzzElements(f *testing.F) {
	f.Add(`{a, "b\"" ,NULL}`, `\`)
	f.Add("\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00\x19\x7f\xff\xff\xff\x00\x00\x00\x01\x7f\xff\xff\xff", "")
	f.Fuzz(func(t *testing.T, a, b string) {
		for _, binary := range []bool{false, true} {
			Elements(pgwire.Param{Type: pgtype.TextArrayOID, Binary: binary, Value: []byte(a)})

			format := map[bool]int16{true: pgtype.BinaryFormatCode}[binary]
			array, err := pgtype.NewMap().Encode(pgtype.TextArrayOID, format, []string{a, b}, nil)
			if err != nil {
				t.Fatal(err)
			}
			values, ok := Elements(pgwire.Param{Type: pgtype.TextArrayOID, Binary: binary, Value: array})
			same := slices.EqualFunc(values, []string{a, b}, func(p pgwire.Param, want string) bool { return string(p.Value) == want })
			// Text in an unusual form may be refused, but never misread.
			if ok && !same || !ok && binary {
				t.Errorf("%q is read as %+v, %v", array, values, ok)
			}
		}
	})
}
