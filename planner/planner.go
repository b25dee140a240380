package planner

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"unicode/utf8"

	pg "github.com/pganalyze/pg_query_go/v6"

	"github.com/pgsindi/pgsindi/planner/internal/ast"
	"github.com/pgsindi/pgsindi/planner/internal/cache"
	"github.com/pgsindi/pgsindi/planner/internal/scan"
)

// A Planner plans statements, and caches the results within a fixed amount of memory. It is safe for concurrent use.
type Planner struct {
	plans *cache.Cache[digest, *Plan] // nil for a statement without a search
	trees *cache.Cache[digest, *tree]
	texts *cache.Cache[textKey, string] // empty for a statement that cannot be rewritten
}

// New returns a Planner with empty caches.
func New() *Planner {
	return &Planner{cache.New[digest, *Plan](planCacheBytes), cache.New[digest, *tree](treeCacheBytes), cache.New[textKey, string](textCacheBytes)}
}

// Plan returns the plan of sql, which must be UTF-8 and be meant for
// standard_conforming_strings = on. If the plan is Lifted, literal is the value
// of its added parameter. An EXECUTE gets a plan only if executes is set.
//
// The plan is nil for a text without a search, for a syntax error, and for a
// text that is too long or too deep to parse safely.
func (p *Planner) Plan(sql []byte, executes bool) (plan *Plan, literal []byte) {
	if !mentionsSearch(sql) && (!executes || !mentionsExecute(sql)) || !utf8.Valid(sql) {
		return nil, nil
	}
	text, ok := scan.Read(sql)
	switch {
	case !ok:
		return nil, nil
	case text.Several:
		return p.planScript(sql, executes), nil
	case executes && (text.StartsWith("execute") || text.StartsWith("explain") && text.Has("execute")):
		return planExecute(string(sql)), nil
	case !text.StartsWith("select", "with", "(", "table", "values", "insert", "update", "delete", "merge", "create", "declare", "prepare", "explain", "show"):
		return nil, nil
	}
	// Lifting lets statements that differ only in their vector share a plan.
	if shape, literal, uses := text.Lift(SparseIP, InnerProduct, Inlined, "#"); uses > 0 {
		if plan := p.plan(input{sql: string(shape), params: text.Params, lifted: uses}, &text); plan != nil {
			return plan, literal
		}
	}
	return p.plan(input{sql: string(sql), params: text.Params}, &text), nil
}

// Prepared returns the plan of a statement that PREPARE made, given the whole message
// that prepared it, its name and its number of parameters. The plan is nil unless it has Searches.
func (p *Planner) Prepared(message []byte, name string, params int) *Plan {
	// What a backslash meant depends on the session's settings when the message was sent.
	if name == "" || !mentionsSearch(message) || !utf8.Valid(message) || bytes.ContainsRune(message, '\\') {
		return nil
	}
	text, ok := scan.Read(message)
	if !ok {
		return nil
	}
	return p.plan(input{sql: string(message), prepared: name, params: params}, &text)
}

// An input is all that a plan is made from. The plan keeps it, in order to parse the statement again.
type input struct {
	sql      string
	prepared string // if set, the statement is the one that sql prepares under this name
	params   int
	lifted   int // the number of places in sql where parameter params+1 stands for a literal
}

// A digest identifies an input, so that the caches' keys are small.
type digest [sha256.Size]byte

// plan returns the plan of an input from the cache, or makes it. sent is the text as the client sent it.
func (p *Planner) plan(in input, sent *scan.Text) *Plan {
	id := sha256.Sum256(append(fmt.Appendf(make([]byte, 0, len(in.sql)+32), "%d %d %q", in.params, in.lifted, in.prepared), in.sql...))
	return p.plans.Get(id, func() (*Plan, int) {
		plan, parsed := analyze(in.parse(), in)
		if plan == nil {
			return nil, 0
		}
		if plan.Outline = sent.Outline(); parsed != nil {
			plan.planner, plan.input, plan.id = p, in, id
			plan.Searches = fit(plan.Searches, bytesFactor*len(in.sql)+baseBytes)
			p.trees.Add(id, parsed, parsed.bytes) // The caller is about to ask for rewritten statements.
		}
		return plan, len(plan.input.sql) + len(plan.Outline) + bytesOf(plan.Searches)
	})
}

func (in input) parse() (root *pg.Node) {
	if in.prepared == "" {
		return ast.Parse(ast.Fold(in.sql))
	}
	for _, stmt := range ast.ParseAll(ast.Fold(in.sql)) {
		if prepare := stmt.GetStmt().GetPrepareStmt(); prepare.GetName() == in.prepared {
			if root != nil {
				return nil // The name was prepared twice, and there is no telling which statement it now has.
			}
			root = prepare.GetQuery()
		}
	}
	return root
}

// mentionsSearch is a cheap test that rules out nearly every statement without a search.
func mentionsSearch(sql []byte) bool {
	return bytes.Contains(sql, []byte(Operator)) ||
		scan.Contains(sql, '_', SparseIP) || scan.Contains(sql, '_', InnerProduct) || scan.Contains(sql, '.', "sindi.status")
}

func mentionsExecute(sql []byte) bool {
	return scan.Contains(sql, 'x', "execute") || scan.Contains(sql, 'X', "eXecute")
}
