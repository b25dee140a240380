package scan

import "bytes"

type tokenKind int

const (
	tokenEnd tokenKind = iota
	tokenInvalid
	tokenWord
	tokenQuotedName
	tokenNumber
	tokenParam
	tokenPlainString // '...'
	tokenOtherString // E'...' or another prefix, or $$...$$
	tokenSymbol
)

type token struct {
	kind       tokenKind
	start, end int
}

// A lexer splits text into tokens. It must agree with Postgres on where a string, a quoted name
// and a comment begin and end. Unlike Postgres, it makes a token of each byte of an operator.
type lexer struct {
	sql []byte
	at  int
}

func (l *lexer) next() token {
	if !l.skipBlank() {
		return token{kind: tokenInvalid}
	}
	start := l.at
	kind := l.read()
	return token{kind, start, l.at}
}

func (l *lexer) read() tokenKind {
	if l.at == len(l.sql) {
		return tokenEnd
	}
	start, c := l.at, l.sql[l.at]
	l.at++
	switch {
	case c == '\'':
		return l.quoted(tokenPlainString, '\'', false)
	case c == '"':
		return l.quoted(tokenQuotedName, '"', false)
	case c == '$':
		return l.dollar(start)
	case isDigit(c):
		l.skipWhile(func(c byte) bool { return isDigit(c) || isLetter(c) })
		return tokenNumber
	case !isLetter(c):
		return tokenSymbol
	}
	prefix := c | 0x20
	switch {
	case (prefix == 'e' || prefix == 'b' || prefix == 'x' || prefix == 'n') && l.consume("'"):
		return l.quoted(tokenOtherString, '\'', prefix == 'e')
	case prefix == 'u' && l.consume("&'"):
		return l.quoted(tokenOtherString, '\'', false)
	}
	l.skipWhile(func(c byte) bool { return isDigit(c) || isLetter(c) || c == '$' })
	return tokenWord
}

func (l *lexer) quoted(kind tokenKind, quote byte, backslashes bool) tokenKind {
	for l.at < len(l.sql) {
		c := l.sql[l.at]
		l.at++
		switch {
		case c == '\\' && backslashes, c == quote && l.at < len(l.sql) && l.sql[l.at] == quote:
			l.at = min(l.at+1, len(l.sql))
		case c == quote:
			return kind
		}
	}
	return tokenInvalid
}

func (l *lexer) dollar(start int) tokenKind {
	if l.skipWhile(isDigit); l.at > start+1 {
		return tokenParam
	}
	l.skipWhile(func(c byte) bool { return isDigit(c) || isLetter(c) })
	if !l.consume("$") {
		return tokenInvalid
	}
	tag := l.sql[start:l.at]
	length := bytes.Index(l.sql[l.at:], tag)
	if length < 0 {
		return tokenInvalid
	}
	l.at += length + len(tag)
	return tokenOtherString
}

// skipBlank skips white space and comments. It returns false if a comment is not closed.
func (l *lexer) skipBlank() bool {
	for {
		l.skipWhile(func(c byte) bool { return c == ' ' || '\t' <= c && c <= '\r' })
		switch {
		case l.consume("--"):
			l.skipWhile(func(c byte) bool { return c != '\n' && c != '\r' })
		case l.consume("/*"):
			if !l.skipComment() {
				return false
			}
		default:
			return true
		}
	}
}

func (l *lexer) skipComment() bool {
	for depth := 1; depth > 0; {
		switch {
		case l.at == len(l.sql):
			return false
		case l.consume("/*"):
			depth++
		case l.consume("*/"):
			depth--
		default:
			l.at++
		}
	}
	return true
}

func (l *lexer) consume(text string) bool {
	if end := l.at + len(text); end <= len(l.sql) && string(l.sql[l.at:end]) == text {
		l.at = end
		return true
	}
	return false
}

func (l *lexer) skipWhile(matches func(byte) bool) {
	for l.at < len(l.sql) && matches(l.sql[l.at]) {
		l.at++
	}
}

func isDigit(c byte) bool  { return '0' <= c && c <= '9' }
func isLetter(c byte) bool { return 'a' <= c|0x20 && c|0x20 <= 'z' || c == '_' || c >= 0x80 }
