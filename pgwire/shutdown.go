package pgwire

import (
	"context"
	"time"

	"github.com/pgsindi/pgsindi/pgwire/internal/frame"
	"github.com/pgsindi/pgsindi/pgwire/internal/pipeline"
)

// closeTimeout bounds each last step of a session: its final message, and its cancel request.
const closeTimeout = time.Second

var errShutdown = &frame.Error{Code: "57P01", Message: "terminating connection because pgsindi is shutting down"}

// advance moves the session to a later phase of shutdown. If that ends the
// session, an expired deadline wakes the reply pump, which tells the client.
func (s *session) advance(next pipeline.Phase) {
	if s.pipeline.Advance(next) {
		_ = s.server.SetDeadline(time.Now())
	}
}

// endIfStopping ends the session if it is shutting down and has become idle.
func (s *session) endIfStopping() { s.advance(pipeline.Serving) }

// terminate ends the session now, even if its client does not read.
func (s *session) terminate() {
	s.advance(pipeline.Terminated)
	_ = s.client.SetWriteDeadline(time.Now().Add(closeTimeout))
}

func (s *session) setAnswering(answering bool) {
	s.answering = answering
	s.pipeline.SetAnswering(answering)
}

// completeShutdown runs when the reply pump stops. If a shutdown is the cause, it
// tells the client, and cancels a statement that would otherwise keep running.
func (s *session) completeShutdown(betweenMessages bool) {
	phase := s.pipeline.Phase()
	if phase >= pipeline.Ended && betweenMessages && s.replies.Write(errShutdown.Encode("FATAL")) == nil {
		_ = s.replies.Flush()
	}
	if phase == pipeline.Terminated {
		ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
		defer cancel()
		_ = s.interrupt(ctx)
	}
}
