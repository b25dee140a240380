// Package scan reads SQL text without parsing it. It decides whether a text is
// safe to parse, replaces a literal vector by a parameter, shortens long lists
// of values, and outlines a statement for the log.
//
// It knows no grammar and nothing about searches. Its work is linear in the
// text, and it never calls Postgres's parser.
package scan

import (
	"bytes"
	"math"
	"slices"
	"strconv"
)

// Postgres's parser is written in C and overflows its stack on a deep tree,
// which Go cannot recover from. Text that might exceed these limits never reaches it.
const (
	maxTokens = 20000
	maxDepth  = 1000
	// maxCopied limits the length of a text times its depth, because the
	// parser's serializer copies a long literal once for each level above it.
	maxCopied = 256 << 20
)

// A Text is SQL that is safe to parse.
type Text struct {
	// Params is the highest parameter number.
	Params int
	// Several is set if the text has more than one statement.
	Several bool

	sql    []byte
	tokens []token // without semicolons
}

// Read splits sql into tokens. It returns false if sql is empty, malformed or past the limits.
func Read(sql []byte) (Text, bool) {
	s := Text{sql: sql, tokens: make([]token, 0, 64)}
	ended := false
	for l := (lexer{sql: sql}); ; {
		t := l.next()
		switch {
		case t.kind == tokenEnd:
			return s, len(s.tokens) > 0 && s.depth() <= min(maxDepth, maxCopied/len(sql))
		case s.is(t, ";"):
			ended = len(s.tokens) > 0
			continue
		case t.kind == tokenInvalid, len(s.tokens) == maxTokens:
			return s, false
		case t.kind == tokenPlainString && len(s.tokens) > 0 && s.tokens[len(s.tokens)-1].isString():
			// Postgres joins adjacent strings and reads escapes by the rules of the first, which the lexer does not.
			return s, false
		case t.kind == tokenParam:
			number, err := strconv.Atoi(string(s.text(t)[1:]))
			if err != nil || number < 1 || number >= math.MaxUint16 {
				return s, false
			}
			s.Params = max(s.Params, number)
		}
		s.tokens, s.Several = append(s.tokens, t), ended
	}
}

// A level bounds the depth of the parse tree inside one pair of brackets. Each
// token deepens the tree by one at most, and a comma starts a new branch.
type level struct {
	chained int // set operations and joins, which deepen the tree across commas
	tokens  int // tokens in the current branch
	nested  int // depth of the deepest bracket in the current branch
	deepest int // depth of the deepest earlier branch
}

func (l *level) depth() int { return l.chained + max(l.deepest, l.tokens+l.nested) }

// depth returns an upper bound on the depth of the parse tree.
func (s *Text) depth() int {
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

// StartsWith reports whether the first token is one of the given keywords or symbols.
func (s *Text) StartsWith(choices ...string) bool { return s.is(s.tokens[0], choices...) }

// Has reports whether any token is the given keyword.
func (s *Text) Has(keyword string) bool {
	return slices.ContainsFunc(s.tokens, func(t token) bool { return s.is(t, keyword) })
}

func (s *Text) text(t token) []byte { return s.sql[t.start:t.end] }

func (s *Text) is(t token, choices ...string) bool {
	return (t.kind == tokenWord || t.kind == tokenSymbol) && slices.ContainsFunc(choices, func(choice string) bool {
		return len(choice) == t.end-t.start && bytes.EqualFold(s.text(t), []byte(choice))
	})
}

func (t token) isString() bool { return t.kind == tokenPlainString || t.kind == tokenOtherString }

// Contains reports whether text contains word in any case. It is fast because it
// first looks for anchor, a rare byte of the word, whose case must match exactly.
func Contains(text []byte, anchor byte, word string) bool {
	lead := bytes.IndexByte([]byte(word), anchor)
	for start := 0; start+len(word) <= len(text); start++ {
		skip := bytes.IndexByte(text[start+lead:], anchor)
		if start += skip; skip < 0 || start+len(word) > len(text) {
			return false
		}
		if text[start]|0x20 == word[0] && bytes.EqualFold(text[start:start+len(word)], []byte(word)) {
			return true
		}
	}
	return false
}
