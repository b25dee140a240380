package bigann

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"math/big"
	"os"
	"slices"
	"sort"
)

const csrHeaderSize = 24

// A Vector is a row of a .csr file. Its terms count from 0 and ascend without
// repeats, and each has a finite weight.
type Vector struct {
	Terms   []int32
	Weights []float32
}

// A Reader reads the rows of a .csr file, and keeps only one in memory.
type Reader struct {
	// Rows is the number of rows.
	Rows int64
	// Dimensions is greater than every term.
	Dimensions int
	// Entries is the number of terms in all rows together.
	Entries int64

	path                    string
	file                    *os.File
	src                     source
	offsets, terms, weights *bufio.Reader
	row, offset             int64 // the number of the next row, and the position of its first entry
	raw                     []byte
	vector                  Vector
	err                     error
}

// OpenCSR opens a .csr file and checks its header against its size.
func OpenCSR(path string) (*Reader, error) {
	file, src, err := openSource(path)
	if err != nil {
		return nil, err
	}
	r := &Reader{path: path, file: file}
	if err := r.readHeader(src); err != nil {
		r.Close()
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return r, nil
}

func (r *Reader) readHeader(src source) error {
	header, err := src.header(csrHeaderSize)
	if err != nil {
		return err
	}
	rows := int64(binary.LittleEndian.Uint64(header))
	cols := int64(binary.LittleEndian.Uint64(header[8:]))
	entries := int64(binary.LittleEndian.Uint64(header[16:]))
	if rows < 0 || entries < 0 || cols < 1 || cols > math.MaxInt32 {
		return src.invalid("has a wrong header, which claims %d rows, %d columns and %d entries", rows, cols, entries)
	}
	items := new(big.Int).Add(big.NewInt(rows), big.NewInt(entries))
	if err := src.checkSize(fmt.Sprintf("%d rows with %d entries", rows, entries), csrHeaderSize+8, items); err != nil {
		return err
	}
	r.Rows, r.Dimensions, r.Entries, r.src = rows, int(cols), entries, src
	r.offsets, r.terms, r.weights = src.section(offsetAt(0)), src.section(r.termAt(0)), src.section(r.weightAt(0))

	first, err := r.readOffset(r.offsets)
	if err != nil {
		return err
	}
	last, err := r.readOffset(src.section(offsetAt(rows)))
	if err != nil {
		return err
	}
	if first != 0 || last != entries {
		return src.invalid("has offsets from %d to %d, not from 0 to its %d entries", first, last, entries)
	}
	return nil
}

// These return the positions in the file of a row's offset, and of an entry's term and weight.
func offsetAt(row int64) int64               { return csrHeaderSize + 8*row }
func (r *Reader) termAt(entry int64) int64   { return offsetAt(r.Rows+1) + 4*entry }
func (r *Reader) weightAt(entry int64) int64 { return r.termAt(r.Entries + entry) }

func (r *Reader) readOffset(from io.Reader) (int64, error) {
	r.raw = slices.Grow(r.raw[:0], 8)[:8]
	err := readFull(from, r.raw)
	return int64(binary.LittleEndian.Uint64(r.raw)), err
}

// Next returns the next row, or io.EOF after the last. The vector is valid until
// the next call of Next or Row. After an error, every call returns that error.
func (r *Reader) Next() (Vector, error) {
	if r.err == nil && r.row == r.Rows {
		r.err = io.EOF
	}
	if r.err != nil {
		return Vector{}, r.err
	}
	end, err := r.readOffset(r.offsets)
	if err == nil {
		err = r.readEntries(r.offset, end, r.terms, r.weights)
	}
	if err != nil {
		r.err = r.rowError(r.row, err)
		return Vector{}, r.err
	}
	r.row, r.offset = r.row+1, end
	return r.vector, nil
}

// Row returns any row from 0 to Rows-1, and does not affect which row Next returns.
// The vector is valid until the next call of Next or Row.
func (r *Reader) Row(row int64) (Vector, error) {
	var offsets [16]byte
	if err := readFull(r.src.from(offsetAt(row)), offsets[:]); err != nil {
		return Vector{}, r.rowError(row, err)
	}
	start, end := int64(binary.LittleEndian.Uint64(offsets[:])), int64(binary.LittleEndian.Uint64(offsets[8:]))
	if start < 0 || start > r.Entries {
		return Vector{}, r.rowError(row, fmt.Errorf("starts at offset %d, outside 0 to %d", start, r.Entries))
	}
	if err := r.readEntries(start, end, r.src.from(r.termAt(start)), r.src.from(r.weightAt(start))); err != nil {
		return Vector{}, r.rowError(row, err)
	}
	return r.vector, nil
}

func (r *Reader) rowError(row int64, err error) error {
	return fmt.Errorf("%s: row %d %w; download or generate the file again", r.path, row, err)
}

// readEntries reads the entries between two offsets into r.vector.
func (r *Reader) readEntries(start, end int64, terms, weights io.Reader) error {
	if end < start || end > r.Entries {
		return fmt.Errorf("ends at offset %d, outside %d to %d", end, start, r.Entries)
	}
	if end-start > int64(r.Dimensions) {
		return fmt.Errorf("has %d entries in %d columns", end-start, r.Dimensions)
	}
	n := int(end - start)
	v := Vector{slices.Grow(r.vector.Terms[:0], n)[:n], slices.Grow(r.vector.Weights[:0], n)[:n]}
	r.vector = v
	if err := readWords(terms, v.Terms); err != nil {
		return err
	}
	if err := readWords(weights, v.Weights); err != nil {
		return err
	}
	if v.inOrder(r.Dimensions) {
		return nil
	}

	sort.Sort(byTerm(v))
	for i, term := range v.Terms {
		switch {
		case term < 0 || int(term) >= r.Dimensions:
			return fmt.Errorf("has term %d, outside its %d columns", term, r.Dimensions)
		case i > 0 && term == v.Terms[i-1]:
			return fmt.Errorf("has term %d twice", term)
		case !finite(v.Weights[i]):
			return fmt.Errorf("has the weight %v", v.Weights[i])
		}
	}
	return nil
}

// inOrder reports whether a row is valid without being sorted, as nearly all rows are.
func (v Vector) inOrder(dimensions int) bool {
	previous, weights := int32(-1), v.Weights[:len(v.Terms)]
	for i, term := range v.Terms {
		if term <= previous || !finite(weights[i]) {
			return false
		}
		previous = term
	}
	return int(previous) < dimensions
}

// ReadAll returns the remaining rows, which the caller may keep.
func (r *Reader) ReadAll() ([]Vector, error) {
	var vectors []Vector
	for {
		v, err := r.Next()
		if errors.Is(err, io.EOF) {
			return vectors, nil
		}
		if err != nil {
			return nil, err
		}
		vectors = append(vectors, Vector{slices.Clone(v.Terms), slices.Clone(v.Weights)})
	}
}

// Close releases the file.
func (r *Reader) Close() {
	_ = r.file.Close()
}

func finite(f float32) bool {
	const exponent = 0xff << 23
	return math.Float32bits(f)&exponent != exponent
}

type byTerm Vector

func (v byTerm) Len() int           { return len(v.Terms) }
func (v byTerm) Less(i, j int) bool { return v.Terms[i] < v.Terms[j] }
func (v byTerm) Swap(i, j int) {
	v.Terms[i], v.Terms[j] = v.Terms[j], v.Terms[i]
	v.Weights[i], v.Weights[j] = v.Weights[j], v.Weights[i]
}
