package scan

import (
	"bytes"
	"slices"
	"strconv"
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
