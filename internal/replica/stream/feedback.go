package stream

import (
	"encoding/binary"
	"time"

	"github.com/jackc/pglogrepl"

	"github.com/pgsindi/pgsindi/internal/mvcc"
)

// This file has the messages to the walsender. Each is sent with a single write, so any goroutine may
// send one. Most errors are ignored, because a broken connection also ends the stream's next read.

// heartbeats is how many status updates are sent within the stream's timeout.
const heartbeats = 4

// statusUpdate encodes a Standby Status Update. Except in Confirm, the flushed position is zero:
// Postgres would not shut down while an old position stood there, and it never counts zero as a
// synchronous standby's confirmation.
func (s *Stream) statusUpdate(flushed mvcc.LSN, requestReply bool) []byte {
	const postgresEpoch = 946684800_000_000 // 2000-01-01, in microseconds
	const size = 4 + 1 + 4*8 + 1
	message := append(binary.BigEndian.AppendUint32([]byte{'d'}, size), pglogrepl.StandbyStatusUpdateByteID)
	for _, number := range []uint64{max(uint64(flushed), s.senderLSN.Load()), uint64(flushed), 0, uint64(time.Now().UnixMicro() - postgresEpoch)} {
		message = binary.BigEndian.AppendUint64(message, number)
	}
	if requestReply {
		return append(message, 1)
	}
	return append(message, 0)
}

// sendStatus tells the walsender what has been received. If requestReply is set, it answers with a keepalive.
func (s *Stream) sendStatus(requestReply bool) error {
	_, err := s.conn.Write(s.statusUpdate(0, requestReply))
	return err
}

// Confirm lets Postgres recycle the WAL before lsn.
func (s *Stream) Confirm(lsn mvcc.LSN) {
	if lsn >= s.start {
		_, _ = s.conn.Write(append(s.statusUpdate(lsn, false), s.statusUpdate(0, false)...))
	}
}

// sendHeartbeats keeps the walsender from timing out, and closes the connection if the walsender stays silent.
func (s *Stream) sendHeartbeats() {
	for tick := time.Tick(s.timeout / heartbeats); ; {
		select {
		case <-s.Done:
			return
		case <-tick:
		}
		silence := s.silence.Load()
		if silence > 0 && s.silence.CompareAndSwap(silence, silence+1) && silence > heartbeats || s.sendStatus(true) != nil {
			_ = s.conn.Close()
		}
	}
}

// requestKeepalive asks the walsender for its position, unless an earlier request is still unanswered.
func (s *Stream) requestKeepalive() {
	if !s.keepaliveRequested.Swap(true) {
		_ = s.sendStatus(true)
	}
}
