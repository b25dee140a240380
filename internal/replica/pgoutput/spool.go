package pgoutput

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/pgsindi/pgsindi/internal/replica/tuple"
)

const (
	// spoolBuffer is how many bytes of a transaction in progress are held in memory.
	spoolBuffer = 1 << 20
	// cursorBuffer is how many bytes a cursor reads at once, unless a message is longer.
	cursorBuffer = 1 << 18
)

// ErrSpool wraps every failure of a spool's file.
var ErrSpool = errors.New("cannot hold a large transaction in a temporary file")

// A Spool holds the messages of a transaction in progress until it commits or aborts. What exceeds
// its buffer goes to a temporary file, which is unlinked at once so that a crash leaves nothing behind.
type Spool struct {
	// senders has an entry for the transaction and each of its subtransactions, once that has changed a row.
	senders  map[uint32]sender
	messages int

	dir     string
	file    *os.File
	spilled int64  // the size of the file
	buffer  []byte // what follows the file; in both, each message is preceded by its length
}

type sender struct {
	first      int  // the number of its first message
	rolledBack bool // it is known to have been rolled back
}

// NewSpool returns a spool whose file will be in dir, or in the system's temporary directory if dir is empty.
func NewSpool(dir string) *Spool { return &Spool{dir: dir, senders: map[uint32]sender{}} }

// Len returns the number of messages. They are numbered from zero.
func (s *Spool) Len() int { return s.messages }

// Add appends a message that came between a StreamStart and a StreamStop.
func (s *Spool) Add(message []byte) error {
	if d := (tuple.Decoder{Rest: message}); ChangesRows(d.Byte()) {
		xid := d.Uint32()
		if _, known := s.senders[xid]; !known {
			s.senders[xid] = sender{first: s.messages}
		}
	}
	s.messages++
	s.buffer = append(binary.BigEndian.AppendUint32(s.buffer, uint32(len(message))), message...)
	if len(s.buffer) < spoolBuffer {
		return nil
	}
	if err := s.spill(); err != nil {
		return fmt.Errorf("%w: %w", ErrSpool, err)
	}
	return nil
}

func (s *Spool) spill() (err error) {
	if s.file == nil {
		if s.file, err = os.CreateTemp(s.dir, "pgsindi-spool"); err != nil {
			return err
		}
		if err := os.Remove(s.file.Name()); err != nil {
			return err
		}
	}
	_, err = s.file.Write(s.buffer)
	s.spilled, s.buffer = s.spilled+int64(len(s.buffer)), s.buffer[:0]
	return err
}

// Abort records that a subtransaction was rolled back. It returns the number of the
// first message that has thereby become void, or Len if there is none.
func (s *Spool) Abort(xid uint32) (first int) {
	sub, sentRows := s.senders[xid]
	if !sentRows || sub.rolledBack {
		return s.messages
	}
	s.senders[xid] = sender{sub.first, true}
	return sub.first
}

// RolledBack reports whether Abort was called for a subtransaction that has changed rows.
func (s *Spool) RolledBack(xid uint32) bool { return s.senders[xid].rolledBack }

// Standing returns the transaction and the subtransactions that have changed rows, unless they are known to have been rolled back.
func (s *Spool) Standing() (xids []uint32) {
	for xid, sub := range s.senders {
		if !sub.rolledBack {
			xids = append(xids, xid)
		}
	}
	return xids
}

// Close frees the spool's file. That happens in the background, because it takes a while for a large one.
func (s *Spool) Close() {
	if s.file != nil {
		go s.file.Close()
	}
}

// A Cursor reads the messages of a spool in order, including those that were rolled back. The spool may grow meanwhile.
type Cursor struct {
	// Position is the number of the next message.
	Position int

	spool  *Spool
	offset int64  // where in the spool the bytes after unread start
	unread []byte // a part of buffer
	buffer []byte
}

// NewCursor returns a cursor at the spool's first message.
func (s *Spool) NewCursor() *Cursor { return &Cursor{spool: s} }

// Next returns the next message, which must exist. The message is valid until the next call.
func (c *Cursor) Next() (message []byte, err error) {
	length, err := c.take(4)
	if err == nil {
		message, err = c.take(int(binary.BigEndian.Uint32(length)))
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrSpool, err)
	}
	c.Position++
	return message, nil
}

// take returns the next n bytes of the spool.
func (c *Cursor) take(n int) (taken []byte, err error) {
	if len(c.unread) < n {
		s, kept := c.spool, len(c.unread)
		size := int(min(int64(max(n, cursorBuffer)), int64(kept)+s.spilled+int64(len(s.buffer))-c.offset))
		if size < n {
			return nil, io.ErrUnexpectedEOF
		}
		if size > cap(c.buffer) || cap(c.buffer) > cursorBuffer {
			c.buffer = make([]byte, size)
		}
		copy(c.buffer[:kept], c.unread)
		if err := s.readAt(c.buffer[kept:size], c.offset); err != nil {
			return nil, err
		}
		c.unread, c.offset = c.buffer[:size], c.offset+int64(size-kept)
	}
	taken, c.unread = c.unread[:n], c.unread[n:]
	return taken, nil
}

// readAt fills to with the spool's bytes from an offset on.
func (s *Spool) readAt(to []byte, offset int64) error {
	if n := min(int64(len(to)), s.spilled-offset); n > 0 {
		if _, err := s.file.ReadAt(to[:n], offset); err != nil {
			return err
		}
		to, offset = to[n:], offset+n
	}
	if len(to) > 0 {
		copy(to, s.buffer[offset-s.spilled:])
	}
	return nil
}
