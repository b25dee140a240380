package pgvalue

import (
	"encoding/binary"
	"regexp"
	"strings"

	"github.com/pgsindi/pgsindi/pgwire"
)

// Array returns a parameter of the given array type, in text format.
func Array[T string | []byte](arrayType uint32, elements []T) pgwire.Param {
	array := append(make([]byte, 0, 2+12*len(elements)), '{')
	for i, element := range elements {
		if i > 0 {
			array = append(array, ',')
		}
		array = append(array, '"')
		for j := range len(element) {
			if element[j] == '"' || element[j] == '\\' {
				array = append(array, '\\')
			}
			array = append(array, element[j])
		}
		array = append(array, '"')
	}
	return pgwire.Param{Type: arrayType, Value: append(array, '}')}
}

// Elements reads an array of one dimension whose type is unknown, or is that of a Family's arrays.
func Elements(array pgwire.Param) (values []pgwire.Param, ok bool) {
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

// binaryElements reads an array in binary format. It leaves out the elements that are NULL.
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
	// textElement matches an element as drivers and people write it, with the comma or brace behind it.
	textElement = regexp.MustCompile(`^ *(?:"((?s:[^"\\]|\\.)*)"|([^{}",\\\s\v]+)) *(,|}$)`)
	escaped     = regexp.MustCompile(`\\(?s:(.))`)
)

// textElements reads an array in text format. It returns a NULL element as the string "NULL".
// That is safe for a filter, which then lets more rows through and never fewer.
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
