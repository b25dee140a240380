package replica

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
)

// spoolBuffer is how much of a transaction in progress is held in memory.
const spoolBuffer = 1 << 20

var errSpool = errors.New("cannot hold a large transaction in a temporary file")

// A spool holds the messages of a transaction that is streamed before it has
// ended, each behind its length. Its file has no name, so it ends with the process.
type spool struct {
	dir    string // empty for the system's
	file   *os.File
	buffer []byte
	// subxacts has the transaction's own xid and those of its subtransactions, if they
	// have sent any rows. The value is true for one that is known to be rolled back.
	subxacts map[uint32]bool
}

func newSpool(dir string) *spool { return &spool{dir: dir, subxacts: map[uint32]bool{}} }

func (s *spool) add(message []byte) error {
	if d := (decoder{rest: message}); changesRows(d.byte()) {
		if xid := d.uint32(); !s.subxacts[xid] {
			s.subxacts[xid] = false
		}
	}
	s.buffer = append(binary.BigEndian.AppendUint32(s.buffer, uint32(len(message))), message...)
	if len(s.buffer) < spoolBuffer {
		return nil
	}
	if err := s.spill(); err != nil {
		return fmt.Errorf("%w: %w", errSpool, err)
	}
	return nil
}

func (s *spool) spill() (err error) {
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

// abort drops the messages of a subtransaction.
func (s *spool) abort(xid uint32) {
	if _, sentRows := s.subxacts[xid]; sentRows {
		s.subxacts[xid] = true
	}
}

// abortUnannounced drops the messages of the subtransactions that were rolled
// back without a Stream Abort. The transaction top, which has them, has committed.
func (s *spool) abortUnannounced(top uint32, check rollbackCheck) error {
	var unknown []uint32
	for xid, aborted := range s.subxacts {
		if xid != top && !aborted {
			unknown = append(unknown, xid)
		}
	}
	if len(unknown) == 0 {
		return nil
	}
	rolledBack, err := check(unknown)
	for _, xid := range rolledBack {
		s.abort(xid)
	}
	return err
}

// replay visits the messages in order. Each is valid only during its visit.
func (s *spool) replay(visit func(message []byte) error) error {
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
			return fmt.Errorf("%w: %w", errSpool, err)
		}
		if err := visit(message); err != nil {
			return err
		}
	}
}

func (s *spool) close() {
	if s.file != nil {
		_ = s.file.Close()
	}
}
