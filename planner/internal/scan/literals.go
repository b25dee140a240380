package scan

import (
	"bytes"
	"slices"
	"strconv"
	"strings"
)

// Lift guesses which literal is the query vector: a string that starts with a
// brace, shortly after one of the given keywords or symbols. It returns the text
// with parameter Params+1 in place of that literal, the literal's value, and the
// number of replacements. The caller must check the guess against the parse tree.
func (s *Text) Lift(after ...string) (shape, value []byte, uses int) {
	quoted := s.vectorLiteral(after)
	if quoted == nil {
		return nil, nil, 0
	}
	copied := 0
	for _, t := range s.tokens {
		if t.kind == tokenPlainString && bytes.Equal(s.text(t), quoted) {
			shape = append(append(shape, s.sql[copied:t.start]...), " $"...)
			shape = append(strconv.AppendInt(shape, int64(s.Params+1), 10), ' ')
			copied = t.end
			uses++
		}
	}
	return append(shape, s.sql[copied:]...), bytes.ReplaceAll(quoted[1:len(quoted)-1], []byte("''"), []byte("'")), uses
}

// vectorLiteral searches from the end, where ORDER BY is.
func (s *Text) vectorLiteral(after []string) []byte {
	const reach = 12 // tokens
	for at, t := range slices.Backward(s.tokens) {
		if !s.is(t, after...) {
			continue
		}
		for _, near := range s.tokens[at:min(at+reach, len(s.tokens))] {
			if near.kind == tokenPlainString && s.sql[near.start+1] == '{' {
				return s.text(near)
			}
		}
	}
	return nil
}

// Outline returns the text without comments, and with ? for each constant, parameter or list of them.
func (s *Text) Outline() string {
	var outline []byte
	for i, t := range s.tokens {
		text := s.text(t)
		if t.isString() || t.kind == tokenNumber || t.kind == tokenParam {
			text = []byte("?")
			if list := bytes.TrimRight(outline, ",.- "); bytes.HasSuffix(list, text) {
				outline = list
				continue
			}
		}
		if i > 0 && t.start > s.tokens[i-1].end {
			outline = append(outline, ' ')
		}
		outline = append(outline, text...)
	}
	return string(outline)
}

// minFolded is the length of the shortest list that FoldLists folds.
const minFolded = 64

// FoldLists shortens each long list of simple values in IN (...) or ARRAY[...] to two
// items: its first value, and one string that holds the SQL of the others between two markers.
func FoldLists(sql, marker string) string {
	if strings.Count(sql, ",") < minFolded-1 {
		return sql
	}
	s, _ := Read([]byte(sql))
	var folded strings.Builder
	copied := 0
	for i := 2; i < len(s.tokens); i++ {
		if before, open := s.tokens[i-2], s.tokens[i-1]; s.is(before, "in") && s.is(open, "(") || s.is(before, "array") && s.is(open, "[") {
			list := s.simpleList(s.tokens[i:])
			if len(list) < 2*minFolded-1 {
				continue
			}
			folded.WriteString(sql[copied:list[2].start] + "'" + marker)
			for _, t := range list[2:] {
				if folded.WriteString(strings.ReplaceAll(sql[t.start:t.end], "'", "''")); t.kind == tokenSymbol {
					folded.WriteByte(' ')
				}
			}
			folded.WriteString(marker + "'")
			copied = list[len(list)-1].end
		}
	}
	return folded.String() + sql[copied:]
}

// simpleList returns the values and commas up to a closing bracket. It returns nil unless each
// value is a parameter, a whole number or a string, written just as Postgres would print it.
func (s *Text) simpleList(tokens []token) []token {
	for i := 0; i+1 < len(tokens); i += 2 {
		value, kind := s.text(tokens[i]), tokens[i].kind
		digits := bytes.TrimPrefix(value, []byte("$"))
		isNumber := (kind == tokenNumber || kind == tokenParam) && (len(digits) == 1 || digits[0] != '0') &&
			!slices.ContainsFunc(digits, isLetter)
		switch {
		case !isNumber && (kind != tokenPlainString || slices.Contains(value, '\\')):
			return nil
		case i > 0 && bytes.Contains(s.sql[tokens[i-2].end:tokens[i].start], []byte(";")):
			return nil // The tokens leave out semicolons, and folding must not hide a syntax error.
		case s.is(tokens[i+1], ")", "]"):
			return tokens[:i+1]
		case !s.is(tokens[i+1], ","):
			return nil
		}
	}
	return nil
}

// Values returns the text of each value in a list that FoldLists has folded.
func Values(list string) (values []string) {
	l := lexer{sql: []byte(list)}
	for t := l.next(); t.kind != tokenEnd && t.kind != tokenInvalid; t = l.next() {
		if t.kind != tokenSymbol {
			values = append(values, list[t.start:t.end])
		}
	}
	return values
}
