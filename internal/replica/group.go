package replica

import (
	"time"

	"github.com/jackc/pglogrepl"

	"github.com/pgsindi/pgsindi/internal/mvcc"
)

const (
	// Commits are gathered for at most so long before they are published, with a reader waiting and without.
	awaitedGroupTime, maxGroupTime = 2 * time.Millisecond, 4 * time.Second
	// A group of bulkRows is a bulk write, which has ended once no row has come for bulkGap.
	bulkRows, bulkGap = 1000, 250 * time.Millisecond
)

// applyGroup applies a message and the rest of its transaction, and further
// ones until it is time to publish them.
func (s *stream) applyGroup(data []byte) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	g, published := group{started: time.Now()}, false
	defer func() {
		if !published { // so they may hold part of a transaction
			for _, f := range s.applier.followers {
				f.fail(errStreamEnded)
			}
		}
	}()
	for {
		caughtUp, err := s.take(data)
		if err != nil {
			return err
		}
		if !s.applier.open && s.isDue(&g, caughtUp) {
			break
		}
		if data, err = s.receive(); err != nil {
			return err
		}
	}
	s.advance(max(mvcc.LSN(s.told.Load()), s.applier.publish()))
	published = true
	return nil
}

// take handles a message, and reports whether it told the walsender's position.
func (s *stream) take(data []byte) (caughtUp bool, err error) {
	if data[0] != pglogrepl.PrimaryKeepaliveMessageByteID {
		return false, s.applier.take(data[1:])
	}
	keepalive, err := pglogrepl.ParsePrimaryKeepaliveMessage(data[1:])
	if err != nil {
		return false, err
	}
	if s.nudged.Store(false); !s.applier.open {
		s.told.Store(uint64(keepalive.ServerWALEnd))
	}
	// The walsender tells its position as soon as it has caught up, but only if the last telling was answered.
	return true, s.acknowledge(false)
}

// A group is the commits that are published together.
type group struct {
	started time.Time
	rows    int       // when last looked at
	grew    time.Time // when that was more than before
}

// isDue reports whether to publish. That makes a segment, which has to be merged
// again if it is small. So unless a reader waits, a group goes on while the
// stream is behind, and through the gaps of a bulk write.
func (s *stream) isDue(g *group, caughtUp bool) bool {
	switch rows, age := s.applier.unpublished, time.Since(g.started); {
	case rows == 0:
		return true
	case s.wanted.Load() > 0:
		return caughtUp || s.in.ReadBufferLen() == 0 || age > awaitedGroupTime
	case age > maxGroupTime:
		return true
	case rows < bulkRows || !caughtUp:
		return caughtUp
	case rows > g.rows:
		g.rows, g.grew = rows, time.Now()
		time.AfterFunc(bulkGap, s.nudge)
	}
	return time.Since(g.grew) >= bulkGap
}
