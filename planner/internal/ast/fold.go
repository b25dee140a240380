package ast

import (
	"crypto/rand"
	"strconv"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v6"
	"google.golang.org/protobuf/proto"

	"github.com/pgsindi/pgsindi/planner/internal/scan"
)

// marker encloses the values of a folded list. No client can know it, since Deparse removes it.
var marker = rand.Text()

// Fold prepares a text for Parse so that each long list of values becomes two nodes.
// Such lists are common, differ each time, and cost the parser's bindings several times
// what they cost Postgres. Deparse restores them, and Unfold gives their nodes.
func Fold(sql string) string { return scan.FoldLists(sql, marker) }

// FoldedText returns the SQL of the values that a constant stands for, if it is part of a folded list.
func FoldedText(constant *pg.A_Const) (sql string, ok bool) {
	sql, ok = strings.CutPrefix(constant.GetSval().GetSval(), marker)
	return strings.TrimSuffix(sql, marker), ok
}

// Unfold returns a new slice with the items that a list had before it was folded.
func Unfold(items []*pg.Node) (all []*pg.Node) {
	for _, item := range items {
		sql, ok := FoldedText(item.GetAConst())
		if !ok {
			all = append(all, item)
			continue
		}
		for _, value := range scan.Values(sql) {
			all = append(all, valueNode(value))
		}
	}
	return all
}

// Params returns the number of each parameter in root, including those in folded lists.
func Params(root proto.Message) (numbers []int) {
	Walk(root, func(node proto.Message) bool {
		switch n := node.(type) {
		case *pg.ParamRef:
			numbers = append(numbers, int(n.GetNumber()))
		case *pg.A_Const:
			if sql, ok := FoldedText(n); ok && strings.Contains(sql, "$") {
				for _, value := range scan.Values(sql) {
					numbers = append(numbers, Params(valueNode(value))...)
				}
			}
		}
		return true
	})
	return numbers
}

func valueNode(sql string) *pg.Node {
	if sql[0] == '\'' {
		return pg.MakeAConstStrNode(strings.ReplaceAll(sql[1:len(sql)-1], "''", "'"), 0)
	}
	digits, isParam := strings.CutPrefix(sql, "$")
	number, err := strconv.ParseInt(digits, 10, 32)
	switch {
	case isParam:
		return pg.MakeParamRefNode(int32(number), 0)
	case err != nil: // The parser makes a Float of a number that does not fit 32 bits.
		return &pg.Node{Node: &pg.Node_AConst{AConst: &pg.A_Const{Val: &pg.A_Const_Fval{Fval: &pg.Float{Fval: sql}}}}}
	}
	return pg.MakeAConstIntNode(number, 0)
}

// unfoldText restores the folded lists in the deparser's output.
func unfoldText(sql string) string {
	pieces := strings.Split(sql, marker)
	for i := 1; i+1 < len(pieces); i += 2 {
		pieces[i-1], pieces[i], pieces[i+1] = strings.TrimSuffix(pieces[i-1], "'"), strings.ReplaceAll(pieces[i], "''", "'"), pieces[i+1][1:]
	}
	return strings.Join(pieces, "")
}
