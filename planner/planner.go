package planner

import (
	"bytes"
	"unicode/utf8"

	lru "github.com/hashicorp/golang-lru/v2"
)

const (
	cachedPlans = 1024
	// maxCachedText is the length of the longest statement whose plan is kept.
	maxCachedText = 8 << 10
)

// A Planner plans statements and remembers their shapes. It is safe for concurrent use.
type Planner struct {
	cache *lru.Cache[string, *Plan]
}

// New returns a Planner with an empty cache.
func New() *Planner {
	cache, _ := lru.New[string, *Plan](cachedPlans) // fails only for a size below 1
	return &Planner{cache}
}

// Plan returns the plan of sql, which is UTF-8 with standard_conforming_strings
// on. If the plan is Lifted, literal is the value of its added parameter.
//
// The plan is nil for whatever is not one SELECT that sorts by a score, for a
// syntax error, and for a statement too long or deep to parse safely.
func (p *Planner) Plan(sql []byte) (plan *Plan, literal []byte) {
	if !mentionsSearch(sql) || !utf8.Valid(sql) {
		return nil, nil
	}
	text, ok := scan(sql)
	if !ok {
		return nil, nil
	}
	// Statements that differ only in their vector share a plan.
	if shape, literal, uses := text.lift(); uses > 0 {
		if plan := p.cached(shape, text.params, uses); plan != nil {
			return plan, literal
		}
	}
	return p.cached(string(sql), text.params, 0), nil
}

func (p *Planner) cached(sql string, params, lifted int) *Plan {
	// The prefix keeps a shape apart from a statement that was sent in just that form.
	key := string(rune(lifted)) + sql
	plan, ok := p.cache.Get(key)
	if !ok {
		plan = analyze(sql, params, lifted)
		if len(sql) <= maxCachedText {
			p.cache.Add(key, plan)
		}
	}
	return plan
}

// mentionsSearch is the cheap test that nearly every relayed statement fails.
func mentionsSearch(sql []byte) bool {
	return bytes.Contains(sql, []byte(Operator)) ||
		containsAround(sql, '_', SparseIP) || containsAround(sql, '_', InnerProduct) ||
		containsAround(sql, '.', "sindi.status")
}

// containsAround finds word in any case, by way of a byte of it that has only one.
func containsAround(text []byte, anchor byte, word string) bool {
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
