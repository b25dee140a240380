package pgwire

import (
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
)

// A copyState is what the pipeline knows of the last COPY that takes data from the client.
type copyState struct {
	running   byte // the reply that began it, until its statement ends
	failed    bool // it was the last statement to end, and failed amid its data
	onlySyncs bool // no other request has been sent since it began
}

func (c *copyState) begin(reply byte)  { c.running, c.onlySyncs = reply, true }
func (c *copyState) sent(request byte) { c.onlySyncs = c.onlySyncs && request == msgSync }
func (c *copyState) complete()         { c.running, c.failed = 0, false }
func (c *copyState) fail()             { c.running, c.failed = 0, c.running == msgCopyIn }

// A copyTrail is what the client has sent since its last request other than Sync.
// Unlike the copyState, it is the request pump's own, and does not wait for replies.
type copyTrail struct {
	executed bool // that request was an Execute
	ended    bool // a COPY's data has
	// It has sent a Sync before that end, and after it.
	syncedAmid, syncedAfter bool
}

// resynchronize follows a COPY with a request of our own. Postgres may or may
// not have ignored a Sync sent amid the data, and this reply settles it.
func (s *session) resynchronize() error {
	switch trail := s.copy; s.requests.kind {
	case msgCopyDone, msgCopyFail:
		s.copy.ended, s.copy.syncedAmid, s.copy.syncedAfter = true, trail.syncedAmid || trail.syncedAfter, false
	case msgSync:
		s.copy.syncedAmid, s.copy.syncedAfter = trail.syncedAmid || !trail.ended, trail.ended
	case msgParse, msgBind, msgDescribe, msgExecute, msgClose, msgQuery, msgFunctionCall:
		if s.copy = (copyTrail{executed: s.requests.kind == msgExecute}); !trail.ended || !trail.syncedAmid || s.database == "" {
			return nil
		}
		if trail.executed && !trail.syncedAfter {
			if known, err := s.awaitCopy(); !known {
				return err
			}
		}
		return s.send(new(batch).reply(nil))
	}
	return nil
}

// awaitCopy waits for the outcome of an Execute of COPY that no Sync follows. If it has failed amid
// its data, nobody can tell whether Postgres skips the next requests, and the session is only relayed from then on.
func (s *session) awaitCopy() (known bool, err error) {
	if err := s.requests.write(encode(nil, &pgproto3.Flush{})); err != nil {
		return false, err
	}
	if err := s.requests.flush(); err != nil {
		return false, err
	}
	for pause := 50 * time.Microsecond; ; pause = min(2*pause, 50*time.Millisecond) {
		switch ended, failed := s.pipeline.copyOutcome(); {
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

// copyOutcome reports whether every Execute has ended, and whether the last one failed amid a COPY's data.
func (p *pipeline) copyOutcome() (ended, failed bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return !slices.ContainsFunc(p.queue[p.head:], func(r request) bool { return r.kind == msgExecute }), p.copy.failed
}
