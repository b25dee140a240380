package pgwire

import (
	"context"
	"errors"
	"slices"
	"unicode/utf8"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/pgwire/internal/frame"
	"github.com/pgsindi/pgsindi/pgwire/internal/pipeline"
)

// maxInspected is the size of the largest request that is read into memory. A larger one is relayed without being claimed.
const maxInspected = 4 << 20

// pumpRequests copies the client's messages to Postgres until either side closes.
func (s *session) pumpRequests(ctx context.Context) error {
	for {
		if err := s.requests.Next(); err != nil {
			return err
		}
		if err := s.resynchronize(); err != nil {
			return err
		}
		if err := s.passRequest(ctx); err != nil {
			return err
		}
		if s.answering {
			s.setAnswering(false)
			s.endIfStopping()
		}
	}
}

func (s *session) passRequest(ctx context.Context) error {
	switch s.requests.Type {
	case frame.Query:
		return s.passQuery(ctx)
	case frame.Parse:
		return s.passParse()
	case frame.Bind:
		return s.passBind(ctx)
	case frame.Execute:
		s.clientExecuted, s.onlyRelayExecuted = true, false
		return s.passPortalRequest()
	case frame.Describe:
		return s.passPortalRequest()
	case frame.Close:
		return s.passClose()
	case frame.Sync:
		s.clientExecuted, s.onlyRelayExecuted = false, false
		return s.forward(pipeline.Request{})
	case frame.FunctionCall:
		if err := s.endOwnPipeline(); err != nil {
			return err
		}
		return s.forward(pipeline.Request{})
	case frame.CopyData:
		return s.requests.ForwardRun()
	}
	return s.requests.Forward()
}

// inspect returns the current message's body. If the message cannot be claimed, it returns only a prefix, and whole is false.
func (s *session) inspect() (body []byte, whole bool, err error) {
	state, _ := s.pipeline.State()
	if !state.LoggedIn {
		// A client may send statements before it knows that its login has succeeded. Claim must not see them until it has.
		if err := s.requests.Flush(); err != nil {
			return nil, false, err
		}
		select {
		case <-s.pipeline.LoggedIn:
		case <-s.serverGone:
			return nil, false, errServerGone
		}
	}
	if s.database == "" || s.requests.Size > maxInspected {
		body, err = s.requests.Prefix()
		return body, false, err
	}
	body, err = s.requests.Body()
	return body, true, err
}

// endOwnPipeline must be called before a Query or FunctionCall is relayed. Such a request
// normally commits by itself, but from Postgres 18 on it does not after an Execute. If only
// the relay has sent an Execute, a Sync restores the behavior that the client expects.
func (s *session) endOwnPipeline() error {
	if !s.onlyRelayExecuted {
		return nil
	}
	s.onlyRelayExecuted = false
	state, usable, err := s.currentState()
	if err != nil || !usable || state.Transaction != pipeline.TxImplicit {
		return err
	}
	return s.send(new(pipeline.Batch).Silent(&pgproto3.Sync{}))
}

func (s *session) passQuery(ctx context.Context) error {
	if err := s.endOwnPipeline(); err != nil {
		return err
	}
	body, whole, err := s.inspect()
	if err != nil {
		return err
	}
	s.portals.forget(nil)
	sql, _ := frame.CutString(body)
	if err := s.handOverPortals(sql); err != nil {
		return err
	}
	if whole && len(sql) == len(body)-1 {
		if answered, err := s.answerQuery(ctx, sql); answered || err != nil {
			return errors.Join(err, s.requests.Drop())
		}
	}
	return s.forward(pipeline.Request{SetsName: true})
}

func (s *session) claim(sql []byte) *Statement { return s.relay.Claim(s.database, &s.memo, sql) }

// answerQuery passes a simple query to Claim. If it is not answered, the caller must relay it.
func (s *session) answerQuery(ctx context.Context, sql []byte) (answered bool, err error) {
	switch statement := s.claim(sql); {
	case statement == nil:
		return false, nil
	case statement.Script != nil:
		return s.runScript(ctx, sql, statement.Script)
	default:
		return (&Call{execution: execution{session: s, statement: statement, simple: true, text: string(sql)}}).run(ctx)
	}
}

// dependsOnSettings reports whether the meaning of a text depends on client_encoding or standard_conforming_strings.
func dependsOnSettings(sql []byte) bool {
	return slices.ContainsFunc(sql, func(c byte) bool { return c == '\\' || c >= utf8.RuneSelf })
}

// passParse relays a Parse, or sends the StandIn of a claimed statement in its place.
func (s *session) passParse() error {
	body, whole, err := s.inspect()
	if err != nil {
		return err
	}
	name, rest := frame.CutString(body)
	sql, types := frame.CutString(rest)
	if err := s.handOverPortals(sql); err != nil {
		return err
	}
	s.prepared.forgetIfNamed(name)
	r := pipeline.Request{Type: frame.Parse, SetsName: true, Name: string(frame.TruncateName(name))}
	var claimed *Statement
	if whole && (r.Name == "" || s.pipeline.MayClaim()) {
		claimed = s.claim(sql)
	}
	if claimed == nil || claimed.Answer == nil {
		return s.forward(r)
	}
	claimed.prepared = pipeline.Statement{Claim: claimed, Size: len(sql), DependsOnSettings: claimed.StandIn == "" && dependsOnSettings(sql)}
	if r.Statement = &claimed.prepared; claimed.StandIn == "" {
		return s.forward(r)
	}
	standIn := append([]byte(r.Name+"\x00"+claimed.StandIn+"\x00"), types...)
	return errors.Join(s.send(&pipeline.Batch{Bytes: frame.Append(nil, frame.Parse, standIn), Requests: []pipeline.Request{r}}), s.requests.Drop())
}

// passBind relays a Bind, unless it is of a claimed statement that Answer answers.
func (s *session) passBind(ctx context.Context) error {
	prefix, err := s.requests.Prefix()
	if err != nil {
		return err
	}
	portal, rest := frame.CutString(prefix)
	name, rest := frame.CutString(rest)
	s.portals.forget(portal)
	statement, uncertain := s.pipeline.Lookup(name)
	if statement == nil && !uncertain || s.database == "" || len(rest) == 0 || s.requests.Size > maxInspected {
		return s.forward(pipeline.Request{})
	}

	body, err := s.requests.Body()
	if err != nil {
		return err
	}
	call := &Call{execution: execution{session: s}}
	if !frame.DecodeExactly(&call.bind, body) {
		return s.forward(pipeline.Request{})
	}
	if answered, err := call.run(ctx); answered || err != nil {
		return errors.Join(err, s.requests.Drop())
	}
	return s.forward(pipeline.Request{})
}

func (s *session) passClose() error {
	body, err := s.requests.Prefix()
	if err != nil || len(body) == 0 {
		return errors.Join(err, s.forward(pipeline.Request{}))
	}
	name, _ := frame.CutString(body[1:])
	if body[0] == 'P' {
		s.portals.forget(name)
		return s.forward(pipeline.Request{})
	}
	s.prepared.forgetIfNamed(name)
	return s.forward(pipeline.Request{SetsName: true, Name: string(frame.TruncateName(name))})
}
