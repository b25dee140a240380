package pgwire

import (
	"context"
	"unicode/utf8"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/pgwire/internal/frame"
	"github.com/pgsindi/pgsindi/pgwire/internal/pipeline"
)

// A Piece is a part of a Query message, made of one or more consecutive statements.
type Piece struct {
	// Start and End are byte offsets in the message's text.
	Start, End int
	Kind       PieceKind
}

// A PieceKind says what a piece does to the transaction.
type PieceKind int

// The kinds of piece. Only a PieceOther may have more than one statement.
const (
	PieceOther     PieceKind = iota // statements that do not control the transaction
	PieceClaimed                    // like PieceOther, but it is passed to Claim
	PieceBegin                      // BEGIN
	PieceEnd                        // COMMIT or ROLLBACK
	PieceSavepoint                  // SAVEPOINT, RELEASE or ROLLBACK TO
)

// separable reports whether running the pieces one by one means the same as running them
// together. Outside BEGIN, Postgres runs them in an implicit transaction block. The relay opens
// an explicit block instead, which differs only in how it treats COMMIT, ROLLBACK and savepoints.
func separable(pieces []Piece, inBlock bool) bool {
	implicit := false
	for _, piece := range pieces {
		switch {
		case piece.Kind == PieceBegin:
			inBlock, implicit = true, false
		case piece.Kind == PieceEnd && implicit, piece.Kind == PieceSavepoint && !inBlock:
			return false
		case piece.Kind == PieceEnd:
			inBlock = false
		default:
			implicit = !inBlock
		}
	}
	return true
}

// runScript runs a Query message piece by piece, up to the first error, if that
// keeps its meaning. The client gets one ReadyForQuery, as for the whole.
func (s *session) runScript(ctx context.Context, sql []byte, pieces []Piece) (ran bool, err error) {
	s.setAnswering(true)
	state, usable, err := s.currentState()
	if err != nil || !usable || state.Transaction == pipeline.TxImplicit || !separable(pieces, state.Transaction == pipeline.TxBlock) ||
		dependsOnSettings(sql) && (state.OtherEncoding || state.BackslashEscapes) {
		return false, err
	}
	command := func(sql string) error {
		return s.send(new(pipeline.Batch).Add(&pgproto3.Query{String: sql}, pipeline.Request{Suppress: string(frame.CommandComplete)}))
	}
	errorsBefore, implicit := state.Errors, false // implicit says that the relay has opened the current block.
	for i := 0; i < len(pieces) && err == nil && state.Errors == errorsBefore; i++ {
		piece, r := pieces[i], pipeline.Request{SetsName: true}
		s.pipeline.SetScriptPosition(pipeline.ScriptPosition{InScript: true, Offset: utf8.RuneCount(sql[:piece.Start])})
		switch {
		case piece.Kind == PieceBegin && implicit:
			r.Suppress = string(frame.NoticeResponse) // the warning that a transaction is already in progress
		case piece.Kind <= PieceClaimed && state.Transaction == pipeline.TxIdle:
			implicit, err = true, command("BEGIN")
		}
		if err == nil {
			err = s.runPiece(ctx, sql[piece.Start:piece.End], piece.Kind, r)
		}
		if err == nil {
			state, _, err = s.drain()
		}
		implicit = implicit && (piece.Kind != PieceBegin || state.Errors != errorsBefore)
	}
	if implicit && err == nil {
		err = command("COMMIT") // After an error this rolls back.
	}
	if s.pipeline.SetScriptPosition(pipeline.ScriptPosition{}); err != nil {
		return true, err
	}
	return true, s.send(new(pipeline.Batch).Add(&pgproto3.Sync{}, pipeline.Request{}))
}

func (s *session) runPiece(ctx context.Context, sql []byte, kind PieceKind, r pipeline.Request) error {
	if kind == PieceClaimed {
		if answered, err := s.answerQuery(ctx, sql); answered || err != nil {
			return err
		}
	}
	return s.send(new(pipeline.Batch).Add(&pgproto3.Query{String: string(sql)}, r))
}
