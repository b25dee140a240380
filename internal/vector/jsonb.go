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
