package planner

import (
	"bytes"
	"slices"

	pg "github.com/pganalyze/pg_query_go/v6"
)

// A Piece is one or more of the statements in a message.
type Piece struct {
	// Start and End are in bytes.
	Start, End int
	Kind       PieceKind
}

// A PieceKind says what a piece does to the transaction.
type PieceKind int

// The kinds of piece. Each but the first is one statement.
const (
	PieceOther     PieceKind = iota // nothing
	PiecePlanned                    // nothing, and it has a plan of its own
	PieceBegin                      // BEGIN
	PieceEnd                        // COMMIT or ROLLBACK
	PieceSavepoint                  // SAVEPOINT, RELEASE or ROLLBACK TO
)

// planScript splits a message that has a statement with a plan, unless its
// statements would not mean the same apart.
func (p *Planner) planScript(sql []byte, executes bool) *Plan {
	tree, err := pg.Parse(string(sql))
	if err != nil || mayChangeReading(sql) {
		return nil
	}
	var pieces []Piece
	for _, stmt := range tree.GetStmts() {
		piece := Piece{Start: int(stmt.GetStmtLocation()), End: len(sql)}
		if length := int(stmt.GetStmtLen()); length > 0 {
			piece.End = piece.Start + length
		}
		var ok bool
		if piece.Kind, ok = kindOf(stmt.GetStmt()); !ok {
			return nil
		}
		// A function's body can hold semicolons.
		if text, _ := scan(sql[piece.Start:piece.End]); piece.Kind == PieceOther && !text.several {
			if plan, _ := p.Plan(text.sql, executes); plan != nil {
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

// mayChangeReading reports whether one statement might change how the text of a
// later one reads. Postgres parses the whole message first.
func mayChangeReading(sql []byte) bool {
	if !slices.ContainsFunc(sql, func(c byte) bool { return c == '\\' || c >= 0x80 }) {
		return false
	}
	lower := bytes.ToLower(sql)
	return slices.ContainsFunc([]string{"client_encoding", "names", "standard_conforming_strings", "reset"},
		func(word string) bool { return bytes.Contains(lower, []byte(word)) })
}
