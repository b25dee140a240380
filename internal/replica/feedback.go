package replica

import (
	"encoding/binary"
	"time"

	"github.com/jackc/pglogrepl"

	"github.com/pgsindi/pgsindi/internal/mvcc"
)

// heartbeats is how many are sent within the time that either side may be silent.
const heartbeats = 4

// status returns a message that tells what has been received. As flushed it gives
// just what is confirmed, and at other times zero: Postgres would not shut down
// while an old position stood there, and never takes zero for a standby's.
func (s *stream) status(flushed mvcc.LSN, askPosition bool) []byte {
	const postgresEpoch = 946684800_000_000 // 2000-01-01, in microseconds
	const size = 4 + 1 + 4*8 + 1
	message := append(binary.BigEndian.AppendUint32([]byte{'d'}, size), pglogrepl.StandbyStatusUpdateByteID)
	for _, number := range []uint64{max(uint64(flushed), s.told.Load()), uint64(flushed), 0, uint64(time.Now().UnixMicro() - postgresEpoch)} {
		message = binary.BigEndian.AppendUint64(message, number)
	}
	if askPosition {
		return append(message, 1)
	}
	return append(message, 0)
}

// acknowledge is safe for concurrent use, being a single write.
func (s *stream) acknowledge(askPosition bool) error {
	_, err := s.conn.Write(s.status(0, askPosition))
	return err
}

// confirm lets Postgres recycle the WAL before lsn. If the connection is broken, done is about to say so.
func (s *stream) confirm(lsn mvcc.LSN) {
	if lsn >= s.start {
		_, _ = s.conn.Write(append(s.status(lsn, false), s.status(0, false)...))
	}
}

func (s *stream) heartbeat() {
	for tick := time.Tick(s.timeout / heartbeats); ; {
		select {
		case <-s.done:
			return
		case <-tick:
		}
		deaf := s.deaf.Load()
		if deaf > 0 && s.deaf.CompareAndSwap(deaf, deaf+1) && deaf > heartbeats || s.acknowledge(true) != nil {
			_ = s.conn.Close()
		}
	}
}

// nudge asks the walsender where it is. If the connection is broken, done is about to say so.
func (s *stream) nudge() {
	if !s.nudged.Swap(true) {
		_ = s.acknowledge(true)
	}
}
