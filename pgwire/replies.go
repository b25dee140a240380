package pgwire

import (
	"errors"
	"strings"

	"github.com/jackc/pgx/v5/pgproto3"
)

// pumpReplies copies the server's messages to the client until either side closes.
func (s *session) pumpReplies() error {
	defer func() { s.relay.sessions.CompareAndDelete(s.cancelKey, s) }()
	for {
		if err := s.replies.next(); err != nil {
			return err
		}
		var err error
		switch s.replies.kind {
		case msgAuthentication, msgBackendKey, msgParameterStatus:
			err = s.passSessionMessage()
		case msgError:
			err = s.passError()
		default:
			err = s.passReply()
		}
		if err != nil {
			return err
		}
	}
}

func (s *session) passSessionMessage() error {
	p := s.replies
	body, err := p.body()
	if err != nil {
		return err
	}
	switch p.kind {
	case msgAuthentication:
		return p.replace(appendMessage(nil, p.kind, withoutChannelBinding(body)))
	case msgBackendKey:
		s.cancelKey = string(body)
		s.relay.sessions.Store(s.cancelKey, s)
	case msgParameterStatus:
		name, rest := cutString(body)
		value, _ := cutString(rest)
		s.pipeline.report(string(name), string(value))
	}
	return p.forward()
}

func (s *session) passReply() (err error) {
	const msgNotification = 'A'
	p := s.replies
	var body []byte
	switch p.kind {
	case msgNotification:
		return p.forward()
	case msgCommandComplete, msgReady:
		if body, err = p.body(); err != nil {
			return err
		}
	}
	r, final := s.pipeline.match(p.kind, body)
	switch {
	case r.exchange != nil:
		if err := r.exchange.take(p); err != nil {
			return err
		}
		if !final || !r.last {
			return nil
		}
		if x := r.exchange; x.atSync != nil {
			_, err = p.out.Write(x.atSync(x))
			err = errors.Join(err, p.out.Flush())
		}
		r.exchange.finish(nil)
		return err
	case r.instead != nil && final:
		return p.replace(r.instead())
	case strings.IndexByte(r.mutes, p.kind) >= 0 || r.inScript && p.kind == msgReady:
		return p.drop()
	}
	return p.forward()
}

func (s *session) passError() error {
	p := s.replies
	body, err := p.prefix()
	if err != nil {
		return err
	}
	// The fields that matter come first, so a cut-off body still gives them.
	var cause pgproto3.ErrorResponse
	_ = cause.Decode(body)

	failed, skipped := s.pipeline.fail()
	ours := !belongsToClient(&cause)
	hidden := ours && failed.exchange != nil && failed.exchange.undoable
	if failed.exchange != nil {
		failed.exchange.cause, failed.exchange.hidden = &cause, hidden
	}
	if !hidden {
		s.pipeline.countError()
	}
	for _, r := range skipped {
		r.abandon()
	}
	switch {
	case hidden:
		return p.drop()
	case ours && failed.failure != nil:
		return p.replace(failed.failure)
	case failed.exchange != nil && failed.exchange.secret:
		// Its context may quote the parameters.
		return p.replace(encode(nil, &pgproto3.ErrorResponse{
			Severity: cause.Severity, SeverityUnlocalized: cause.SeverityUnlocalized, Code: cause.Code, Message: cause.Message,
		}))
	case failed.before > 0 && len(body) == p.size && cause.Position > 0:
		moved := cause
		moved.Position += int32(failed.before)
		return p.replace(encode(nil, &moved))
	}
	return p.forward()
}
