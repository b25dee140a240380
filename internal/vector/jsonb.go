package vector

import (
	"encoding/json"
	"errors"
	"strconv"
	"strings"
)

// jsonbVersion is the byte that precedes the text in jsonb's binary format.
const jsonbVersion = 1

// readJSON reads an object whose keys are tokens and whose values are weights. As in
// sparse_ip, a value that is not a number counts as zero, and JSON that is not an
// object counts as an empty vector. canonical says that Postgres wrote the text, so
// that it is known to be valid and to repeat no key.
func (v *Vector) readJSON(data []byte, canonical bool) error {
	if canonical {
		return visitMembers(string(data), v.addToken)
	}
	if !json.Valid(data) {
		return errMalformed
	}
	// If a key is repeated, its last value counts, as in Postgres.
	var tokens []string
	weights := map[string]float64{}
	err := visitMembers(string(data), func(token string, weight float64) {
		if _, seen := weights[token]; !seen {
			tokens = append(tokens, token)
		}
		weights[token] = weight
	})
	for _, token := range tokens {
		v.addToken(token, weights[token])
	}
	return err
}

func (v *Vector) addToken(token string, weight float64) {
	if v.addWeight(weight) {
		v.Tokens = append(v.Tokens, token)
	}
}

// visitMembers calls visit for each member of a JSON object. Unlike encoding/json it has
// no limit on nesting, and it is several times as fast, which matters when a table is loaded.
func visitMembers(text string, visit func(key string, number float64)) error {
	text, isObject := strings.CutPrefix(skipSpace(text), "{")
	if !isObject {
		return nil
	}
	for text = skipSpace(text); !strings.HasPrefix(text, "}"); {
		if key, number, length := plainMember(text); length > 0 {
			visit(key, number)
			text = skipSpace(text[length:])
			continue
		}
		end := stringEnd(text)
		if end < 0 {
			return errMalformed
		}
		key := text[1 : end-1]
		if strings.IndexByte(key, '\\') >= 0 {
			var unescaped string
			if json.Unmarshal([]byte(text[:end]), &unescaped) != nil {
				return errMalformed
			}
			key = unescaped
		}
		value, colon := strings.CutPrefix(skipSpace(text[end:]), ":")
		value = skipSpace(value)
		if end = valueEnd(value); !colon || end <= 0 {
			return errMalformed
		}
		number, err := numberOrZero(value[:end])
		if err != nil {
			return err
		}
		visit(key, number)
		text = skipSpace(strings.TrimPrefix(value[end:], ","))
	}
	return nil
}

// exactDigits is how many decimal digits an integer can have and still be exact as a float64.
const exactDigits = 15

var powersOfTen = [exactDigits + 1]float64{1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15}

// plainMember is the fast path for nearly all members that Postgres prints, such as `"cat": -0.25,`. The key
// has no escapes, the value is a number without an exponent, and a comma follows. It returns the length
// of that text, or 0 if the text does not begin with such a member.
func plainMember(text string) (key string, number float64, length int) {
	if len(text) == 0 || text[0] != '"' {
		return "", 0, 0
	}
	i := 1
	for i < len(text) && text[i] != '"' && text[i] != '\\' {
		i++
	}
	if i+3 >= len(text) || text[i:i+3] != `": ` {
		return "", 0, 0
	}
	key, i = text[1:i], i+3
	negative := text[i] == '-'
	if negative {
		i++
	}
	start := i
	var digits uint64
	for ; i < len(text) && text[i]-'0' <= 9; i++ {
		digits = 10*digits + uint64(text[i]-'0')
	}
	whole, decimals := i-start, 0
	if i < len(text) && text[i] == '.' {
		for i++; i < len(text) && text[i]-'0' <= 9; i++ {
			digits = 10*digits + uint64(text[i]-'0')
		}
		decimals = i - start - whole - 1
	}
	if whole == 0 || i == len(text) || text[i] != ',' {
		return "", 0, 0
	}
	if whole+decimals <= exactDigits {
		// Both operands are exact, so the quotient is rounded once, and equals what ParseFloat returns.
		number = float64(int64(digits)) / powersOfTen[decimals]
	} else {
		number, _ = strconv.ParseFloat(text[start:i], 64) // a number that is out of range is infinite
	}
	if negative {
		number = -number
	}
	return key, number, i + 1
}

func numberOrZero(value string) (float64, error) {
	if c := value[0]; c != '-' && (c < '0' || c > '9') {
		return 0, nil
	}
	number, err := strconv.ParseFloat(strings.TrimSpace(value), 64)
	if err != nil && !errors.Is(err, strconv.ErrRange) {
		return 0, errMalformed
	}
	return number, nil
}

func skipSpace(text string) string {
	for len(text) > 0 && text[0] <= ' ' {
		text = text[1:]
	}
	return text
}

// stringEnd returns the length of the JSON string at the start of text, or -1 if there is none.
func stringEnd(text string) int {
	if !strings.HasPrefix(text, `"`) {
		return -1
	}
	for i := 1; i < len(text); i++ {
		switch text[i] {
		case '\\':
			i++
		case '"':
			return i + 1
		}
	}
	return -1
}

// valueEnd returns the position of the comma or brace that follows a member's value, or -1.
func valueEnd(text string) int {
	depth := 0
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '"':
			length := stringEnd(text[i:])
			if length < 0 {
				return -1
			}
			i += length - 1
		case depth == 0 && (c == ',' || c == '}'):
			return i
		case c == '{' || c == '[':
			depth++
		case c == '}' || c == ']':
			depth--
		}
	}
	return -1
}
