package pgoutput

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/pgsindi/pgsindi/internal/replica/tuple"
)

// spoolBuffer is how many bytes of a transaction in progress are held in memory.
const spoolBuffer = 1 << 20

// ErrSpool wraps every failure of a spool's file.
var ErrSpool = errors.New("cannot hold a large transaction in a temporary file")

// A Spool holds the messages of a transaction in progress until it commits or aborts. What exceeds
// its buffer goes to a temporary file, which is unlinked at once so that a crash leaves nothing behind.
type Spool struct {
	// RolledBack has an entry for the transaction and each of its subtransactions, once that has
	// changed a row. The value is true if it is known to have been rolled back.
	RolledBack map[uint32]bool

	dir    string
	file   *os.File
	buffer []byte // each message is preceded by its length
}

// NewSpool returns a spool whose file will be in dir, or in the system's temporary directory if dir is empty.
func NewSpool(dir string) *Spool { return &Spool{dir: dir, RolledBack: map[uint32]bool{}} }

// Add appends a message that came between a StreamStart and a StreamStop.
func (s *Spool) Add(message []byte) error {
	if d := (tuple.Decoder{Rest: message}); ChangesRows(d.Byte()) {
		if xid := d.Uint32(); !s.RolledBack[xid] {
			s.RolledBack[xid] = false
		}
	}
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
	s.buffer = s.buffer[:0]
	return err
}

// Abort records that a subtransaction was rolled back.
func (s *Spool) Abort(xid uint32) {
	if _, sentRows := s.RolledBack[xid]; sentRows {
		s.RolledBack[xid] = true
	}
}

// Replay visits all messages in order, including those that were rolled back. A message is valid only during its visit.
func (s *Spool) Replay(visit func(message []byte) error) error {
	var from io.Reader = bytes.NewReader(s.buffer)
	if s.file != nil {
		from = io.MultiReader(bufio.NewReaderSize(io.NewSectionReader(s.file, 0, 1<<62), spoolBuffer/4), from)
	}
	var length [4]byte
	var message []byte
	for {
		_, err := io.ReadFull(from, length[:])
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			size := int(binary.BigEndian.Uint32(length[:]))
			message = slices.Grow(message[:0], size)[:size]
			_, err = io.ReadFull(from, message)
		}
		if err != nil {
			return fmt.Errorf("%w: %w", ErrSpool, err)
		}
		if err := visit(message); err != nil {
			return err
		}
	}
}

// Close frees the spool's file.
func (s *Spool) Close() {
	if s.file != nil {
		_ = s.file.Close()
	}
}
