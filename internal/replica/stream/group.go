package stream

import (
	"time"

	"github.com/jackc/pglogrepl"

	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/replica/column"
)

const (
	// Commits are collected for at most awaitedGroupTime while a reader waits, and for at most maxGroupTime otherwise.
	awaitedGroupTime, maxGroupTime = 2 * time.Millisecond, 4 * time.Second
	// A group with bulkRows changes counts as a bulk write, which is over once no row has arrived for bulkGap.
	bulkRows, bulkGap = 1000, 250 * time.Millisecond
)

// A group is a run of commits that are published together, as in a group commit.
type group struct {
	started time.Time
	rows    int       // the number of changes at the last check
	grew    time.Time // when that number last increased
}

// applyGroup applies a message and the following ones, until it is time to publish, and then publishes them.
func (s *Stream) applyGroup(data []byte) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	g, published := group{started: time.Now()}, false
	defer func() {
		if !published { // the columns may hold part of a transaction
			for _, w := range s.applier.writers {
				w.Fail(column.ErrStreamEnded)
			}
		}
	}()
	for {
		caughtUp, err := s.handle(data)
		if err != nil {
			return err
		}
		if !s.applier.open && s.shouldPublish(&g, caughtUp) {
			break
		}
		if data, err = s.stageAndReceive(s.stageTurn); err != nil {
			return err
		}
	}
	s.advance(max(mvcc.LSN(s.senderLSN.Load()), s.applier.publish()))
	published = true
	return nil
}

// handle handles a message. It reports whether that was a keepalive, which the walsender sends when it has caught up.
func (s *Stream) handle(data []byte) (caughtUp bool, err error) {
	if data[0] != pglogrepl.PrimaryKeepaliveMessageByteID {
		return false, s.applier.handle(data[1:])
	}
	keepalive, err := pglogrepl.ParsePrimaryKeepaliveMessage(data[1:])
	if err != nil {
		return false, err
	}
	if s.keepaliveRequested.Store(false); !s.applier.open {
		s.senderLSN.Store(uint64(keepalive.ServerWALEnd))
	}
	// The walsender sends the next keepalive as soon as it has caught up again, but only if this one is answered.
	return true, s.sendStatus(false)
}

// shouldPublish reports whether to end the group. Publishing creates a segment in each changed index,
// and small segments have to be merged again. So unless a reader is waiting, a group continues
// while the stream is behind, and through the pauses of a bulk write.
func (s *Stream) shouldPublish(g *group, caughtUp bool) bool {
	switch rows, age := s.applier.unpublished, time.Since(g.started); {
	case rows == 0:
		return true
	case s.waiters.Load() > 0:
		return caughtUp || s.in.ReadBufferLen() == 0 || age > awaitedGroupTime
	case age > maxGroupTime:
		return true
	case rows < bulkRows || !caughtUp:
		return caughtUp
	case rows > g.rows:
		g.rows, g.grew = rows, time.Now()
		time.AfterFunc(bulkGap, s.requestKeepalive)
	}
	return time.Since(g.grew) >= bulkGap
}
