package pgwire

import "time"

// errTimedOut has the wording of Postgres's own error for statement_timeout.
var errTimedOut = &Error{Code: queryCanceled, Message: "canceling statement due to statement timeout"}

// Afterwards calls done once, when Postgres has run the statement or will no longer
// run it. That is after Answer has returned if the statement is relayed or
// substituted. done may run on another goroutine, and must not block or use the Call.
func (c *Call) Afterwards(done func()) { c.watch.OnEnd(done) }

// OnIdle calls done once, as soon as Postgres is no longer busy finding the
// statement's rows: the first row has arrived, the statement has ended, or the client
// has stopped reading or has not sent its Execute. done has the same rules as for Afterwards.
func (c *Call) OnIdle(done func()) { c.watch.OnIdle(done, c.session.replies.Writing.Load) }

// SetTimeout fails the statement as statement_timeout does, if it is still running
// when d has passed since the call began. Postgres's own timer is not enough, because
// it restarts for each query of a call. Only the first SetTimeout has an effect.
//
// Once Answer has returned, the statement is left to Postgres's timer if the client
// has pipelined another statement behind it, which a cancel request might hit instead.
func (c *Call) SetTimeout(d time.Duration) {
	s, cancel := c.session, c.cancel
	c.watch.SetTimeout(d-time.Since(c.began), func() { cancel(errTimedOut) }, func() {
		// If the request fails, Postgres's own timer still ends the query.
		_ = s.server.Cancel(s.ctx, s.cancelKey)
	})
}
