package pgwire

import (
	"errors"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
)

// pumpReplies copies the server's messages to the client until either side closes.
func (s *session) pumpReplies() error {
	for {
		err := s.replies.next()
		if s.replies.corked = false; err != nil {
			s.part(true)
			return err
		}
		if err := s.passReply(); err != nil {
			s.part(false)
			return err
		}
		if kind := s.replies.kind; kind == msgReady || kind == msgCopyBoth {
			s.finish(serving)
		}
	}
}

func (s *session) passReply() error {
	const msgNotification = 'A'
	switch s.replies.kind {
	case msgAuthentication:
		return s.replies.forward()
	case msgBackendKey:
		return s.passCancelKey()
	case msgNotification:
		return s.passNotification()
	case msgParameterStatus:
		return s.passSetting()
	case msgError:
		return s.passError()
	case msgReady:
		if !s.loggedIn {
			s.endLogin()
		}
	}
	return s.passAnswer()
}

// endLogin lifts the login's deadline, but not that of a shutdown.
func (s *session) endLogin() {
	s.loggedIn = true
	_, _ = s.client.SetDeadline(time.Time{}), s.server.SetDeadline(time.Time{})
	if s.pipeline.reached() >= ended {
		_ = s.server.SetDeadline(time.Now())
	}
}

func (s *session) passCancelKey() error {
	body, err := s.replies.body()
	if err != nil {
		return err
	}
	s.cancelKey = string(body)
	s.relay.sessions.Store(s.cancelKey, s)
	return s.replies.forward()
}

// passAnswer passes on a reply to a request, unless the request is ours.
func (s *session) passAnswer() (err error) {
	p := s.replies
	var body []byte
	if p.kind == msgCommandComplete || p.kind == msgReady {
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
		return s.endExchange(r.exchange)
	case r.instead != nil && final:
		return p.replace(r.instead())
	case strings.IndexByte(r.mutes, p.kind) >= 0 || r.inScript && p.kind == msgReady:
		return p.drop()
	case p.kind == msgDataRow || p.kind == msgCopyData:
		return p.forwardRun()
	case p.kind == msgReady && len(s.asides.notifications)+len(s.asides.settings) > 0:
		if err := p.write(s.asides.release()); err != nil {
			return err
		}
	}
	return p.forward()
}

// endExchange hands an exchange back. A short answer to the client goes out first, since
// that is quicker. A long one waits for the client to read it, which the call must not.
func (s *session) endExchange(x *exchange) error {
	var answer []byte
	if x.atSync != nil {
		answer = x.atSync(x)
	}
	if len(answer) > prefixSize {
		x.finish(nil)
		return s.replies.write(answer)
	}
	defer x.finish(nil)
	if len(answer) == 0 {
		s.replies.corked = x.corks
		return nil
	}
	return errors.Join(s.replies.write(answer), s.replies.flush())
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

	timedOut := cause.Code == queryCanceled && s.pipeline.hasTimedOut()
	failed, skipped := s.pipeline.fail()
	ours := !belongsToClient(&cause)
	hidden := ours && failed.exchange != nil && failed.exchange.undoable
	if failed.exchange != nil {
		failed.exchange.cause, failed.exchange.hidden = &cause, hidden
	}
	if !hidden {
		s.pipeline.countError()
	}
	// The notices are taken now, since abandoning the requests hands the exchange back to its call.
	notices := failed.exchange.noticesBeforeError()
	for _, r := range skipped {
		r.abandon()
	}
	if err := p.write(notices); err != nil {
		return err
	}
	switch {
	case hidden:
		return p.drop()
	case timedOut:
		return p.replace(errTimedOut.encode("ERROR"))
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
