package format

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"unsafe"

	"github.com/pgsindi/pgsindi/index/internal/mem"
	"github.com/pgsindi/pgsindi/index/internal/segment"
)

// Every file starts with Magic and Version.
const (
	Magic   = "SINDIidx"
	Version = 2
)

// Arrays are read in chunks, so that each chunk is checksummed while it is in the CPU's cache.
const readChunk = 256 << 10

const checksumSize = 4

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A writer writes the body of a file. Its methods return no errors, because
// bufio.Writer keeps the first error until Flush.
type writer struct{ *bufio.Writer }

// writeFile writes the header, has body write the content, and adds the checksum.
func writeFile(to io.Writer, name string, body func(writer)) error {
	sum := crc32.New(castagnoli)
	w := writer{bufio.NewWriter(io.MultiWriter(to, sum))}
	w.bytes([]byte(Magic))
	w.numbers(Version)
	w.bytes([]byte(name))
	body(w)
	if err := w.Flush(); err != nil {
		return err
	}
	return binary.Write(to, binary.NativeEndian, sum.Sum32())
}

func (w writer) bytes(arrays ...[]byte) {
	for _, array := range arrays {
		_, _ = w.Write(array)
	}
}

func (w writer) numbers(numbers ...int) {
	for _, n := range numbers {
		w.bytes(binary.NativeEndian.AppendUint32(nil, uint32(n)))
	}
}

// A reader reads the body of a file. It keeps its first error, after which its
// methods read nothing and return zero values.
type reader struct {
	name     string
	version  int
	from     io.Reader
	left     int64  // the bytes of the file that are not read yet
	sum      uint32 // the checksum of the bytes read so far
	finished bool   // the checksum has been read
	err      error
}

// readFile checks the header, has body read the content, and checks the checksum.
// What body read must be discarded if readFile returns an error.
func readFile(files fs.FS, name string, body func(*reader)) error {
	file, err := files.Open(name)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	r := &reader{name: name, from: bufio.NewReader(file), left: info.Size()}
	r.require(r.text(len(Magic)) == Magic)
	if r.version = r.number(); r.err == nil && (r.version < 1 || r.version > Version) {
		r.err = fmt.Errorf("it has format version %d, and this program reads versions 1 to %d", r.version, Version)
	}
	if r.require(r.fileName() == name) {
		body(r)
	}
	if !r.finish() {
		return fmt.Errorf("file %s: %w", name, r.err)
	}
	return nil
}

// finish reads and checks the checksum, unless it has done so already. It reports whether there has been no error.
func (r *reader) finish() bool {
	if sum := r.sum; !r.finished {
		r.finished = true
		r.require(uint32(r.number()) == sum && r.left == 0)
	}
	return r.err == nil
}

// require marks the file as damaged unless ok is true. It reports whether there has been no error so far.
func (r *reader) require(ok bool) bool {
	if !ok && r.err == nil {
		r.err = mem.ErrDamaged
	}
	return r.err == nil
}

// requireBytes requires the file to have at least n more bytes.
func (r *reader) requireBytes(n int) bool { return r.require(int64(n) <= r.left) }

func (r *reader) fill(arrays ...[]byte) {
	for _, array := range arrays {
		for len(array) > 0 && r.requireBytes(len(array)) {
			chunk := array[:min(len(array), readChunk)]
			_, r.err = io.ReadFull(r.from, chunk)
			r.sum, r.left, array = crc32.Update(r.sum, castagnoli, chunk), r.left-int64(len(chunk)), array[len(chunk):]
		}
	}
}

// skip reads n bytes only for their checksum.
func (r *reader) skip(n int64) {
	for chunk := make([]byte, max(0, min(n, readChunk))); n > 0 && r.err == nil; n -= readChunk {
		r.fill(chunk[:min(n, readChunk)])
	}
}

func (r *reader) number() int {
	var word [4]byte
	if r.fill(word[:]); r.err != nil {
		return 0
	}
	return int(binary.NativeEndian.Uint32(word[:]))
}

func (r *reader) text(length int) string { return mem.String(readArray[byte](r, length)) }

func (r *reader) fileName() string { return r.text(segment.FileNameLength) }

func readArray[T any](r *reader, n int) []T {
	var element T
	if !r.requireBytes(n * int(unsafe.Sizeof(element))) {
		return nil
	}
	array := make([]T, n)
	r.fill(mem.Bytes(array))
	return array
}
