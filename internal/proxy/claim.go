package proxy

import (
	"slices"

	"github.com/pgsindi/pgsindi/internal/executor"
	"github.com/pgsindi/pgsindi/pgwire"
	"github.com/pgsindi/pgsindi/planner"
)

// claim decides from a statement's text whether the proxy handles it. It returns nil for a statement that is simply relayed.
func (p *proxy) claim(database string, place *any, sql []byte) *pgwire.Statement {
	memo := executor.MemoOf(place)
	plan, literal := p.planner.Plan(sql, len(memo.Prepared()) > 0)
	switch {
	case plan == nil || !p.replica.Serves(database):
		return nil
	case plan.Status:
		return &pgwire.Statement{StandIn: statusStandIn, Answer: p.status}
	case plan.Script != nil:
		return script(plan.Script)
	case plan.Prepares != "":
		memo.NotePrepared(plan.Prepares)
		return nil
	case plan.Execute != nil && !slices.Contains(memo.Prepared(), plan.Execute.Name):
		return nil
	}
	return p.executor.Statement(plan, sql, literal)
}

var pieceKinds = map[planner.PieceKind]pgwire.PieceKind{
	planner.PieceOther: pgwire.PieceOther, planner.PiecePlanned: pgwire.PieceClaimed,
	planner.PieceBegin: pgwire.PieceBegin, planner.PieceEnd: pgwire.PieceEnd, planner.PieceSavepoint: pgwire.PieceSavepoint,
}

// script describes a message with several statements, which the relay runs one piece at a time.
func script(pieces []planner.Piece) *pgwire.Statement {
	statement := new(pgwire.Statement)
	for _, piece := range pieces {
		statement.Script = append(statement.Script, pgwire.Piece{Start: piece.Start, End: piece.End, Kind: pieceKinds[piece.Kind]})
	}
	return statement
}
