package planner

import (
	"bytes"
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"

	"github.com/pgsindi/pgsindi/planner/internal/ast"
	"github.com/pgsindi/pgsindi/planner/internal/scan"
)

// A Piece is one or more of the statements in a message.
type Piece struct {
	// Start and End are byte offsets in the message.
	Start, End int
	Kind       PieceKind
}

// A PieceKind says whether a piece has a plan or controls the transaction.
type PieceKind int

// The kinds of piece. Only PieceOther can hold more than one statement.
const (
	PieceOther     PieceKind = iota // statements without a plan
	PiecePlanned                    // a statement that has a plan of its own
	PieceBegin                      // BEGIN
	PieceEnd                        // COMMIT or ROLLBACK
	PieceSavepoint                  // SAVEPOINT, RELEASE or ROLLBACK TO
)

// planScript splits a message of several statements. It returns nil if none of them
// has a plan, or if they would mean something else when sent one by one.
func (p *Planner) planScript(sql []byte, executes bool) *Plan {
	if mayChangeParsing(sql) {
		return nil
	}
	var pieces []Piece
	for _, stmt := range ast.ParseAll(string(sql)) {
		piece := Piece{Start: int(stmt.GetStmtLocation()), End: len(sql)}
		if length := int(stmt.GetStmtLen()); length > 0 {
			piece.End = piece.Start + length
		}
		var ok bool
		if piece.Kind, ok = kindOf(stmt.GetStmt()); !ok {
			return nil
		}
		// One statement can contain semicolons, as a function's body does. Plan would try to split it again.
		part := sql[piece.Start:piece.End]
		if text, _ := scan.Read(part); piece.Kind == PieceOther && !text.Several {
			if plan, _ := p.Plan(part, executes); plan != nil {
				piece.Kind, executes = PiecePlanned, executes || plan.Prepares != ""
			}
		}
		if last := len(pieces) - 1; last >= 0 && piece.Kind == PieceOther && pieces[last].Kind == PieceOther {
			pieces[last].End = piece.End
		} else {
			pieces = append(pieces, piece)
		}
	}
	if !slices.ContainsFunc(pieces, func(piece Piece) bool { return piece.Kind == PiecePlanned }) {
		return nil
	}
	return &Plan{Script: pieces}
}

// kindOf returns false for a statement that keeps its message from being split.
func kindOf(stmt *pg.Node) (kind PieceKind, ok bool) {
	control := stmt.GetTransactionStmt()
	switch control.GetKind() {
	case pg.TransactionStmtKind_TRANS_STMT_BEGIN, pg.TransactionStmtKind_TRANS_STMT_START:
		return PieceBegin, true
	case pg.TransactionStmtKind_TRANS_STMT_COMMIT, pg.TransactionStmtKind_TRANS_STMT_ROLLBACK:
		return PieceEnd, !control.GetChain()
	case pg.TransactionStmtKind_TRANS_STMT_SAVEPOINT, pg.TransactionStmtKind_TRANS_STMT_RELEASE, pg.TransactionStmtKind_TRANS_STMT_ROLLBACK_TO:
		return PieceSavepoint, true
	default:
		return PieceOther, control == nil && stmt.GetCopyStmt() == nil
	}
}

// mayChangeParsing reports whether one statement might change a setting that affects how a later one
// is parsed. Postgres parses the whole message before it runs any of it, so splitting would make a difference.
func mayChangeParsing(sql []byte) bool {
	if !slices.ContainsFunc(sql, func(c byte) bool { return c == '\\' || c >= 0x80 }) {
		return false
	}
	lower := bytes.ToLower(sql)
	return slices.ContainsFunc([]string{"client_encoding", "names", "standard_conforming_strings", "reset"},
		func(word string) bool { return bytes.Contains(lower, []byte(word)) })
}
