package pgwire

import (
	"errors"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/pgwire/internal/frame"
	"github.com/pgsindi/pgsindi/pgwire/internal/pipeline"
)

// pumpReplies copies the server's messages to the client until either side closes.
func (s *session) pumpReplies() error {
	defer s.pipeline.Close()
	for {
		err := s.replies.Next()
		if s.replies.NoFlush = false; err != nil {
			s.completeShutdown(true)
			return err
		}
		if err := s.passReply(); err != nil {
			s.completeShutdown(false)
			return err
		}
		if kind := s.replies.Type; kind == frame.ReadyForQuery || kind == frame.CopyBothResponse {
			s.endIfStopping()
		}
	}
}

func (s *session) passReply() error {
	switch s.replies.Type {
	case frame.Authentication:
		return s.replies.Forward()
	case frame.BackendKeyData:
		return s.passCancelKey()
	case frame.NotificationResponse:
		return s.passNotification()
	case frame.ParameterStatus:
		return s.passSetting()
	case frame.ErrorResponse:
		return s.passError()
	case frame.ReadyForQuery:
		if !s.loggedIn {
			s.endLogin()
		}
	}
	return s.passResponse()
}

// endLogin removes the login's deadline. If a shutdown has set a deadline in the meantime, that is restored.
func (s *session) endLogin() {
	s.loggedIn = true
	_, _ = s.client.SetDeadline(time.Time{}), s.server.SetDeadline(time.Time{})
	if s.pipeline.Phase() >= pipeline.Ended {
		_ = s.server.SetDeadline(time.Now())
	}
}

func (s *session) passCancelKey() error {
	body, err := s.replies.Body()
	if err != nil {
		return err
	}
	s.cancelKey = string(body)
	s.relay.sessions.Store(s.cancelKey, s)
	return s.replies.Forward()
}

// passResponse matches a reply to its request, and sends it where the request says.
func (s *session) passResponse() (err error) {
	p := s.replies
	var body []byte
	if p.Type == frame.CommandComplete || p.Type == frame.ReadyForQuery {
		if body, err = p.Body(); err != nil {
			return err
		}
	}
	r, final := s.pipeline.Match(p.Type, body)
	switch {
	case r.Exchange != nil:
		if err := r.Exchange.Consume(p); err != nil {
			return err
		}
		if !final || !r.Last {
			return nil
		}
		return s.endExchange(r.Exchange)
	case r.Replace != nil && final:
		return p.Replace(r.Replace())
	case strings.IndexByte(r.Suppress, p.Type) >= 0 || r.InScript && p.Type == frame.ReadyForQuery:
		return p.Drop()
	case p.Type == frame.DataRow || p.Type == frame.CopyData:
		return p.ForwardRun()
	case p.Type == frame.ReadyForQuery && len(s.async.notifications)+len(s.async.settings) > 0:
		if err := p.Write(s.async.takePending()); err != nil {
			return err
		}
	}
	return p.Forward()
}

// endExchange hands a complete exchange back to the request pump. A short answer
// is sent to the client first, to lower its latency. A long one is sent afterwards,
// because the write can block until the client reads, and Answer must not wait for that.
func (s *session) endExchange(x *pipeline.Exchange) error {
	var answer []byte
	if x.AtSync != nil {
		answer = x.AtSync(x)
	}
	if len(answer) > frame.PrefixSize {
		close(x.Done)
		return s.replies.Write(answer)
	}
	defer close(x.Done)
	if len(answer) == 0 {
		s.replies.NoFlush = x.DelayFlush
		return nil
	}
	return errors.Join(s.replies.Write(answer), s.replies.Flush())
}

// passError relays, rewords or suppresses an ErrorResponse, and ends the requests that Postgres skips because of it.
func (s *session) passError() error {
	p := s.replies
	body, err := p.Prefix()
	if err != nil {
		return err
	}
	// The fields that matter come first, so a truncated body still has them.
	var cause pgproto3.ErrorResponse
	_ = cause.Decode(body)

	timedOut := cause.Code == queryCanceled && s.pipeline.TimedOut()
	failed, skipped := s.pipeline.Fail()
	x, aboutStatement := failed.Exchange, !isAboutSession(&cause)
	suppressed := aboutStatement && x != nil && x.Undoable
	var notices []byte
	if x != nil {
		x.Error, x.Suppressed = &cause, suppressed
		if x.ForClient && !suppressed && !x.Secret {
			// The rows between the notices are left out, because nothing has checked them.
			notices = withoutRows(x.Partial)
		}
	}
	if !suppressed {
		s.pipeline.CountError()
	}
	// This hands the exchange back to the request pump. From here on only its options may be read.
	for _, r := range skipped {
		r.Skip()
	}
	if err := p.Write(notices); err != nil {
		return err
	}
	switch {
	case suppressed:
		return p.Drop()
	case timedOut:
		return p.Replace((*frame.Error)(errTimedOut).Encode("ERROR"))
	case aboutStatement && failed.ReplaceError != nil:
		return p.Replace(failed.ReplaceError)
	case x != nil && x.Secret:
		return p.Replace(frame.Encode(nil, withoutParameters(&cause)))
	case failed.Offset > 0 && len(body) == p.Size && cause.Position > 0:
		// The client expects a position in its whole script, not in the piece.
		moved := cause
		moved.Position += int32(failed.Offset)
		return p.Replace(frame.Encode(nil, &moved))
	}
	return p.Forward()
}

// withoutParameters returns an error without the fields that may quote its statement's parameters.
func withoutParameters(e *pgproto3.ErrorResponse) *pgproto3.ErrorResponse {
	bare := &pgproto3.ErrorResponse{Severity: e.Severity, SeverityUnlocalized: e.SeverityUnlocalized, Code: e.Code, Message: e.Message}
	// If a parameter cannot be read, the context names it as $n, and the message may quote its value.
	if strings.Contains(e.Where, "$") {
		bare.Message = "a statement that the proxy added has failed on one of its parameters"
	}
	return bare
}
