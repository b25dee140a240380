package pgwire

import (
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/pgwire/internal/frame"
	"github.com/pgsindi/pgsindi/pgwire/internal/pipeline"
)

// A copyHistory describes what the client has sent since its last request other than
// Sync. It belongs to the request pump, and does not depend on any reply.
type copyHistory struct {
	executed bool // that request was an Execute
	ended    bool // the client has sent CopyDone or CopyFail
	// The client has sent a Sync before it ended the data, and after.
	syncedBefore, syncedAfter bool
}

// resynchronize is called for each of the client's messages. Postgres ignores a Sync
// during COPY FROM STDIN, unless the COPY has already failed, so the pipeline cannot
// know whether such a Sync will be answered. Before the client's next request,
// resynchronize therefore sends one of its own, whose reply marks the place.
func (s *session) resynchronize() error {
	switch sent := s.copy; s.requests.Type {
	case frame.CopyDone, frame.CopyFail:
		s.copy.ended, s.copy.syncedBefore, s.copy.syncedAfter = true, sent.syncedBefore || sent.syncedAfter, false
	case frame.Sync:
		s.copy.syncedBefore, s.copy.syncedAfter = sent.syncedBefore || !sent.ended, sent.ended
	case frame.Parse, frame.Bind, frame.Describe, frame.Execute, frame.Close, frame.Query, frame.FunctionCall:
		if s.copy = (copyHistory{executed: s.requests.Type == frame.Execute}); !sent.ended || !sent.syncedBefore || s.database == "" {
			return nil
		}
		if sent.executed && !sent.syncedAfter {
			if known, err := s.awaitCopy(); !known {
				return err
			}
		}
		return s.send(new(pipeline.Batch).Reply(nil))
	}
	return nil
}

// awaitCopy waits for the outcome of a COPY that was run by an Execute with no Sync after
// its data. If the COPY failed while reading the data, there is no telling whether Postgres
// skips the next requests. known is then false, and the session is only relayed from there on.
func (s *session) awaitCopy() (known bool, err error) {
	if err := s.requests.Write(frame.Encode(nil, &pgproto3.Flush{})); err != nil {
		return false, err
	}
	if err := s.requests.Flush(); err != nil {
		return false, err
	}
	for pause := 50 * time.Microsecond; ; pause = min(2*pause, 50*time.Millisecond) {
		switch ended, failed := s.pipeline.CopyOutcome(); {
		case ended && failed:
			s.database = ""
			clear(s.portals.held)
			return false, nil
		case ended:
			return true, nil
		}
		select {
		case <-time.After(pause):
		case <-s.serverGone:
			return false, errServerGone
		}
	}
}
