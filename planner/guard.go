package planner

import (
	"bytes"
	"math"
	"slices"
	"strconv"
)

// The parser is C, and overflows its stack on a deep tree, which Go cannot
// recover from. So nothing reaches it that might exceed these bounds.
const (
	maxTokens = 20000
	maxDepth  = 1000
)

// scanned is a text that is safe to parse.
type scanned struct {
	sql     []byte
	tokens  []token
	params  int  // the highest parameter number
	several bool // it has more than one statement
}

// A level bounds the depth of the tree inside a pair of brackets. No token
// adds more than one step to it, and a comma starts a new branch.
type level struct {
	chained int // set operations and joins, which deepen the tree across commas
	tokens  int // of the current branch
	nested  int // the depth of the deepest bracket in the current branch
	deepest int // the depth of the deepest earlier branch
}

func (l *level) depth() int { return l.chained + max(l.deepest, l.tokens+l.nested) }

// scan returns the tokens of sql, but for its semicolons, if it is within the bounds.
func scan(sql []byte) (scanned, bool) {
	s := scanned{sql: sql, tokens: make([]token, 0, 64)}
	ended := false
	for l := (lexer{sql: sql}); ; {
		t := l.next()
		switch {
		case t.kind == tokenEnd:
			return s, len(s.tokens) > 0 && s.depth() <= maxDepth
		case s.is(t, ";"):
			ended = len(s.tokens) > 0
			continue
		case t.kind == tokenInvalid, len(s.tokens) == maxTokens:
			return s, false
		case t.kind == tokenPlainString && len(s.tokens) > 0 && isString(s.tokens[len(s.tokens)-1]):
			// This continues the string before it, under that one's rules for escapes.
			return s, false
		case t.kind == tokenParam:
			number, err := strconv.Atoi(string(s.text(t)[1:]))
			if err != nil || number < 1 || number >= math.MaxUint16 {
				return s, false
			}
			s.params = max(s.params, number)
		}
		s.tokens, s.several = append(s.tokens, t), ended
	}
}

func (s *scanned) depth() int {
	levels := make([]level, 1, 8)
	for _, t := range s.tokens {
		top := &levels[len(levels)-1]
		switch {
		case s.is(t, "(", "["):
			top.tokens++
			levels = append(levels, level{})
		case s.is(t, ")", "]"):
			if levels = levels[:len(levels)-1]; len(levels) == 0 {
				return math.MaxInt
			}
			outer := &levels[len(levels)-1]
			outer.nested = max(outer.nested, top.depth())
		case s.is(t, ","):
			*top = level{chained: top.chained, deepest: max(top.deepest, top.tokens+top.nested)}
		case s.is(t, "union", "intersect", "except", "join"):
			top.chained++
		case t.kind == tokenWord || t.kind == tokenSymbol:
			top.tokens++
		}
	}
	if len(levels) > 1 {
		return math.MaxInt
	}
	return levels[0].depth()
}

func (s *scanned) text(t token) []byte { return s.sql[t.start:t.end] }

// is reports whether t is one of the given words or symbols.
func (s *scanned) is(t token, choices ...string) bool {
	return (t.kind == tokenWord || t.kind == tokenSymbol) && slices.ContainsFunc(choices, func(choice string) bool {
		return len(choice) == t.end-t.start && bytes.EqualFold(s.text(t), []byte(choice))
	})
}

func (s *scanned) isExecute() bool {
	return s.is(s.tokens[0], "execute") ||
		s.is(s.tokens[0], "explain") && slices.ContainsFunc(s.tokens, func(t token) bool { return s.is(t, "execute") })
}

func isString(t token) bool { return t.kind == tokenPlainString || t.kind == tokenOtherString }

// lift guesses which literal is the query vector, and returns the statement
// with a parameter in each place where that literal stands. The parse tree
// later shows whether the guess was right.
func (s *scanned) lift() (shape string, literal []byte, uses int) {
	quoted := s.vectorLiteral()
	if quoted == nil {
		return "", nil, 0
	}
	var text []byte
	copied := 0
	for _, t := range s.tokens {
		if t.kind == tokenPlainString && bytes.Equal(s.text(t), quoted) {
			text = append(append(text, s.sql[copied:t.start]...), " $"...)
			text = append(strconv.AppendInt(text, int64(s.params+1), 10), ' ')
			copied = t.end
			uses++
		}
	}
	literal = bytes.ReplaceAll(quoted[1:len(quoted)-1], []byte("''"), []byte("'"))
	return string(append(text, s.sql[copied:]...)), literal, uses
}

// vectorLiteral returns the literal in braces that lies nearest after the last mention of a score.
func (s *scanned) vectorLiteral() []byte {
	const reach = 12
	for at, t := range slices.Backward(s.tokens) {
		if !s.is(t, SparseIP, InnerProduct, Inlined, "#") {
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

// outline returns a text with ? for each constant or parameter, or list of those.
func outline(sql []byte) string {
	s, _ := scan(sql)
	var text []byte
	for i, t := range s.tokens {
		isValue := isString(t) || t.kind == tokenNumber || t.kind == tokenParam
		if list := bytes.TrimRight(text, ",.- "); isValue && bytes.HasSuffix(list, []byte("?")) {
			text = list
			continue
		}
		if i > 0 && t.start > s.tokens[i-1].end {
			text = append(text, ' ')
		}
		if isValue {
			text = append(text, '?')
		} else {
			text = append(text, s.text(t)...)
		}
	}
	return string(text)
}
