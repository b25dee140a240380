package bigann

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/big"
	"os"
	"slices"
	"unsafe"
)

const bufferSize = 64 << 10

// A source is the content of a file, which can be read at several offsets at once.
type source struct {
	io.ReaderAt
	size int64
}

func openSource(path string) (*os.File, source, error) {
	// Stat comes first because opening a named pipe would block.
	info, err := os.Stat(path)
	if err != nil {
		return nil, source{}, err
	}
	if !info.Mode().IsRegular() {
		return nil, source{}, fmt.Errorf("%s: is not a regular file", path)
	}
	file, err := os.Open(path)
	return file, source{file, info.Size()}, err
}

// from returns a reader that starts at an offset.
func (s source) from(offset int64) io.Reader {
	return io.NewSectionReader(s.ReaderAt, offset, s.size-offset)
}

// section returns a buffered reader that starts at an offset.
func (s source) section(offset int64) *bufio.Reader {
	return bufio.NewReaderSize(s.from(offset), bufferSize)
}

// header returns the first n bytes.
func (s source) header(n int64) ([]byte, error) {
	if s.size == 0 {
		return nil, errors.New("is empty; download or generate it again")
	}
	if s.size < n {
		return nil, s.invalid("is truncated: its %d bytes are less than the %d of a header", s.size, n)
	}
	header := make([]byte, n)
	return header, readFull(s.section(0), header)
}

// checkSize checks that the file has fixed bytes plus eight for each item, as its header
// implies. claim describes the header for the error message.
func (s source) checkSize(claim string, fixed int64, items *big.Int) error {
	want := new(big.Int).Lsh(items, 3)
	want.Add(want, big.NewInt(fixed))
	const implausible = 1 << 46
	switch {
	case !want.IsInt64() || want.Int64() > implausible:
		return s.invalid("has a wrong header, which claims %s", claim)
	case want.Int64() > s.size:
		return s.invalid("is truncated: %s take %d bytes, but it has %d", claim, want, s.size)
	case want.Int64() < s.size:
		return s.invalid("is longer than its header says: %s take %d bytes, but it has %d", claim, want, s.size)
	}
	return nil
}

// invalid returns the error for a file that does not match its header. It looks for the
// gzip signature only now, because a valid header may begin with the same bytes.
func (s source) invalid(format string, args ...any) error {
	if start, _ := s.section(0).Peek(3); bytes.Equal(start, []byte{0x1f, 0x8b, 0x08}) {
		return errors.New("is compressed with gzip; unpack it with gunzip")
	}
	return fmt.Errorf(format+"; download or generate it again", args...)
}

// readFull fills buf. Sizes are checked beforehand, so an early end means that
// the file shrank.
func readFull(r io.Reader, buf []byte) error {
	_, err := io.ReadFull(r, buf)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errors.New("was truncated while being read")
	}
	return err
}

var bigEndian = binary.NativeEndian.Uint16([]byte{0, 1}) == 1

// readWords reads directly into the memory of words. Decoding them one by one would add
// noticeably to the measured time of an index build.
func readWords[T int32 | float32](r io.Reader, words []T) error {
	raw := unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(words))), 4*len(words))
	err := readFull(r, raw)
	if bigEndian {
		for word := range slices.Chunk(raw, 4) {
			slices.Reverse(word)
		}
	}
	return err
}
