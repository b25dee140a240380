package pgwire

import (
	"bytes"
	"errors"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/pgwire/internal/frame"
	"github.com/pgsindi/pgsindi/pgwire/internal/pipeline"
)

// Once a session holds this many results, or this many bytes of them, Try and Finish return ErrTooLarge.
const maxPortals, maxPortalBytes = 256, 64 << 20

// portals holds the results that the relay serves for the client's portals. For each,
// Postgres has a real portal with the same name and lifetime. If it is a named portal, it
// is bound to the client's own statement and has not run, so that SQL can FETCH from it.
type portals struct {
	held              map[string]*Result
	transactionsEnded int
}

func (p *portals) hold(state pipeline.State, name string, r *Result) {
	p.expire(state)
	if p.held == nil {
		p.held = map[string]*Result{}
	}
	p.held[frame.TruncateName(name)] = r
}

func (p *portals) forget(name []byte) { delete(p.held, string(frame.TruncateName(name))) }

// expire drops the portals of transactions that have ended.
func (p *portals) expire(state pipeline.State) {
	if p.transactionsEnded != state.TransactionsEnded {
		clear(p.held)
		p.transactionsEnded = state.TransactionsEnded
	}
}

func (p *portals) full(state pipeline.State) bool {
	p.expire(state)
	size := 0
	for _, result := range p.held {
		size += len(result.unsent)
	}
	return len(p.held) >= maxPortals || size >= maxPortalBytes
}

// passPortalRequest answers a Describe or Execute from a held result, or relays it if there is none.
func (s *session) passPortalRequest() error {
	if len(s.portals.held) == 0 {
		return s.forward(pipeline.Request{})
	}
	body, err := s.requests.Prefix()
	if err != nil {
		return err
	}
	state, _ := s.pipeline.State()
	s.portals.expire(state)

	var describe pgproto3.Describe
	var execute pgproto3.Execute
	var name string
	var reply func(*Result) []byte
	switch {
	case s.requests.Type == frame.Describe && frame.DecodeExactly(&describe, body) && describe.ObjectType == 'P':
		name, reply = describe.Name, (*Result).describe
	case s.requests.Type == frame.Execute && frame.DecodeExactly(&execute, body):
		name, reply = execute.Portal, func(r *Result) []byte { return r.execute(int(int32(execute.MaxRows))) }
	}
	result := s.portals.held[frame.TruncateName(name)]
	if reply == nil || result == nil {
		return s.forward(pipeline.Request{})
	}
	// The reply replaces that to a Describe of the real portal. That runs nothing,
	// and it fails whenever the client's request would have.
	b := new(pipeline.Batch).Add(&pgproto3.Describe{ObjectType: 'P', Name: name},
		pipeline.Request{Replace: func() []byte { return reply(result) }})
	return errors.Join(s.send(b), s.requests.Drop())
}

// handOverPortals drops each held result whose portal sql might FETCH from or MOVE in, so
// that Postgres serves it. It first runs the real portal past the rows that the client has fetched.
func (s *session) handOverPortals(sql []byte) error {
	for name, result := range s.portals.held {
		if name == "" || !mightMove(sql, name) {
			continue
		}
		state, usable, err := s.drain()
		if s.portals.expire(state); err != nil || !usable || len(s.portals.held) == 0 {
			return err
		}
		delete(s.portals.held, name)
		if result.sent == 0 {
			continue
		}
		skip := new(pipeline.Batch).Silent(&pgproto3.Execute{Portal: name, MaxRows: uint32(result.sent)})
		if _, err := s.roundTrip(skip, nil); err != nil {
			return err
		}
	}
	return nil
}

// mightMove reports whether sql has the word FETCH or MOVE, and later the name of the portal.
func mightMove(sql []byte, portal string) bool {
	verb := false
	for word := range bytes.FieldsFuncSeq(sql, func(c rune) bool { return c <= ' ' || c == '"' || c == ';' }) {
		if verb && bytes.EqualFold(frame.TruncateName(word), []byte(portal)) {
			return true
		}
		verb = verb || bytes.EqualFold(word, []byte("fetch")) || bytes.EqualFold(word, []byte("move"))
	}
	return false
}
