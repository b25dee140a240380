package proxy

import (
	"encoding/binary"
	"encoding/hex"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/replica"
	"github.com/pgsindi/pgsindi/pgwire"
	"github.com/pgsindi/pgsindi/planner"
)

// A family is some types whose values are equal just when Postgres prints them alike.
type family struct {
	names  []string
	arrays map[uint32]uint32 // the type of each array's elements
	// print returns a value as Postgres would, unless it is in an unusual form.
	print func(pgwire.Param) (text string, ok bool)
}

var families = []*family{
	{[]string{"int2", "int4", "int8"}, map[uint32]uint32{
		pgtype.Int2ArrayOID: pgtype.Int2OID, pgtype.Int4ArrayOID: pgtype.Int4OID, pgtype.Int8ArrayOID: pgtype.Int8OID,
	}, func(p pgwire.Param) (string, bool) {
		n, ok := readInteger(p)
		return strconv.FormatInt(n, 10), ok
	}},
	{[]string{"text", "varchar"}, map[uint32]uint32{pgtype.TextArrayOID: pgtype.TextOID, pgtype.VarcharArrayOID: pgtype.VarcharOID},
		func(p pgwire.Param) (string, bool) { return string(p.Value), true }},
	{[]string{"uuid"}, map[uint32]uint32{pgtype.UUIDArrayOID: pgtype.UUIDOID}, printUUID},
	{[]string{"bool"}, map[uint32]uint32{pgtype.BoolArrayOID: pgtype.BoolOID}, printBool},
}

func printUUID(p pgwire.Param) (string, bool) {
	raw, err := p.Value, error(nil)
	if !p.Binary || isText(p.Type) {
		raw, err = hex.DecodeString(strings.ReplaceAll(strings.Trim(string(p.Value), "{}"), "-", ""))
	}
	if err != nil || len(raw) != 16 {
		return "", false
	}
	digits := hex.EncodeToString(raw)
	return strings.Join([]string{digits[:8], digits[8:12], digits[12:16], digits[16:20], digits[20:]}, "-"), true
}

func printBool(p pgwire.Param) (string, bool) {
	if p.Binary && !isText(p.Type) {
		return strconv.FormatBool(slices.Max(append([]byte{0}, p.Value...)) != 0)[:1], len(p.Value) == 1
	}
	value, err := strconv.ParseBool(string(p.Value))
	return strconv.FormatBool(value)[:1], err == nil
}

func (f *family) has(oid uint32) bool {
	for _, element := range f.arrays {
		if element == oid {
			return true
		}
	}
	return false
}

// castName returns the name of the type that an operand is cast to, without its schema.
func castName(operand planner.Operand) string {
	return strings.Trim(strings.TrimPrefix(operand.Cast, `"pg_catalog".`), `"`)
}

// readConditions turns the equalities on filter columns into conditions on
// labels. It leaves to Postgres alone any whose values it cannot be sure of.
func (s *search) readConditions() {
	for _, equality := range s.Equalities {
		label := slices.IndexFunc(s.column.Filters(), func(c replica.FilterColumn) bool { return c.Name == equality.Column })
		if label < 0 {
			continue
		}
		f := families[slices.IndexFunc(families, func(f *family) bool { return f.has(s.column.Filters()[label].Type) })]
		if labels, ok := s.labels(f, equality); ok && (!equality.AsText || f.has(pgtype.TextOID)) {
			s.where = append(s.where, index.Condition{Label: label, Values: labels})
		}
	}
}

func (s *search) labels(f *family, equality planner.Equality) (labels []uint32, ok bool) {
	for _, operand := range equality.Values {
		// A number that is cast to text is printed anew.
		if operand.Cast != "" && (!slices.Contains(f.names, castName(operand)) || operand.Param == 0 && !operand.Quoted && f.has(pgtype.TextOID)) {
			return nil, false
		}
		values := []pgwire.Param{s.value(operand)}
		if equality.Array {
			if values, ok = elements(values[0]); !ok {
				return nil, false
			}
		}
		for _, value := range values {
			if value.Value == nil {
				continue
			}
			text, ok := f.print(value)
			if !ok || value.Type != 0 && !f.has(value.Type) && (operand.Cast == "" || !isText(value.Type)) {
				return nil, false
			}
			labels = append(labels, replica.Label([]byte(text)))
		}
	}
	return labels, true
}

// elements reads an array of one dimension, of any family's type or of none.
func elements(array pgwire.Param) (values []pgwire.Param, ok bool) {
	element := pgwire.Param{Binary: array.Binary}
	for _, f := range families {
		element.Type = max(element.Type, f.arrays[array.Type])
	}
	var raw [][]byte
	switch {
	case array.Type != 0 && element.Type == 0:
	case array.Value == nil:
		ok = true
	case array.Binary:
		raw, ok = binaryElements(array.Value)
	default:
		raw, ok = textElements(string(array.Value))
	}
	for _, element.Value = range raw {
		values = append(values, element)
	}
	return values, ok
}

func binaryElements(array []byte) (values [][]byte, ok bool) {
	const header, dimension = 12, 8
	if len(array) < header+dimension || binary.BigEndian.Uint32(array) != 1 {
		return nil, len(array) == header
	}
	for rest := array[header+dimension:]; len(rest) > 0; {
		if len(rest) < 4 {
			return nil, false
		}
		size := int(int32(binary.BigEndian.Uint32(rest)))
		if rest = rest[4:]; size > len(rest) {
			return nil, false
		}
		if size >= 0 {
			values, rest = append(values, rest[:size]), rest[size:]
		}
	}
	return values, true
}

var (
	// textElement is an element as drivers and people write it, and what follows it.
	textElement = regexp.MustCompile(`^ *(?:"((?s:[^"\\]|\\.)*)"|([^{}",\\\s\v]+)) *(,|}$)`)
	escaped     = regexp.MustCompile(`\\(?s:(.))`)
)

// textElements reads NULL as a word, which can only add a label.
func textElements(array string) (values [][]byte, ok bool) {
	rest, ok := strings.CutPrefix(array, "{")
	for ok && rest != "" && array != "{}" {
		match := textElement.FindStringSubmatch(rest)
		if match == nil {
			return nil, false
		}
		values, rest = append(values, append([]byte{}, escaped.ReplaceAllString(match[1], "$1")+match[2]...)), rest[len(match[0]):]
	}
	return values, ok
}
