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

// A Reader streams the rows of a .csr file, holding one at a time.
type Reader struct {
	// Rows is the number of rows.
	Rows int64
	// Dimensions exceeds every term.
	Dimensions int
	// Entries is the number of terms in all rows together.
	Entries int64

	path                    string
	file                    *os.File
	offsets, terms, weights *bufio.Reader
	row, offset             int64 // of the next row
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
	r.Rows, r.Dimensions, r.Entries = rows, int(cols), entries

	termsStart := csrHeaderSize + 8*(rows+1)
	r.offsets = src.section(csrHeaderSize)
	r.terms = src.section(termsStart)
	r.weights = src.section(termsStart + 4*entries)

	first, err := readOffset(r.offsets)
	if err != nil {
		return err
	}
	last, err := readOffset(src.section(termsStart - 8))
	if err != nil {
		return err
	}
	if first != 0 || last != entries {
		return src.invalid("has offsets from %d to %d, not from 0 to its %d entries", first, last, entries)
	}
	return nil
}

func readOffset(r io.Reader) (int64, error) {
	var raw [8]byte
	err := readFull(r, raw[:])
	return int64(binary.LittleEndian.Uint64(raw[:])), err
}

// Next returns the next row, or io.EOF after the last. The vector is valid until
// the next call. After an error, every call returns that error.
func (r *Reader) Next() (Vector, error) {
	if r.err == nil && r.row == r.Rows {
		r.err = io.EOF
	}
	if r.err != nil {
		return Vector{}, r.err
	}
	if err := r.readRow(); err != nil {
		r.err = fmt.Errorf("%s: row %d %w; download or generate the file again", r.path, r.row, err)
		return Vector{}, r.err
	}
	r.row++
	return r.vector, nil
}

func (r *Reader) readRow() error {
	end, err := readOffset(r.offsets)
	if err != nil {
		return err
	}
	if end < r.offset || end > r.Entries {
		return fmt.Errorf("ends at offset %d, outside %d to %d", end, r.offset, r.Entries)
	}
	if end-r.offset > int64(r.Dimensions) {
		return fmt.Errorf("has %d entries in %d columns", end-r.offset, r.Dimensions)
	}
	n := int(end - r.offset)
	r.offset = end

	r.raw = slices.Grow(r.raw[:0], 8*n)[:8*n]
	rawTerms, rawWeights := r.raw[:4*n], r.raw[4*n:]
	if err := readFull(r.terms, rawTerms); err != nil {
		return err
	}
	if err := readFull(r.weights, rawWeights); err != nil {
		return err
	}
	v := Vector{r.vector.Terms[:0], r.vector.Weights[:0]}
	for i := range n {
		term := int32(binary.LittleEndian.Uint32(rawTerms[4*i:]))
		weight := math.Float32frombits(binary.LittleEndian.Uint32(rawWeights[4*i:]))
		if term < 0 || int(term) >= r.Dimensions {
			return fmt.Errorf("has term %d, outside its %d columns", term, r.Dimensions)
		}
		if !finite(weight) {
			return fmt.Errorf("has the weight %v", weight)
		}
		v.Terms, v.Weights = append(v.Terms, term), append(v.Weights, weight)
	}
	r.vector = v

	if !slices.IsSorted(v.Terms) {
		sort.Sort(byTerm(v))
	}
	for i := 1; i < n; i++ {
		if v.Terms[i] == v.Terms[i-1] {
			return fmt.Errorf("has term %d twice", v.Terms[i])
		}
	}
	return nil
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

// EncodeCSR returns the content of a .csr file that holds the vectors.
func EncodeCSR(dimensions int, vectors []Vector) []byte {
	var terms, weights []byte
	offsets := make([]byte, 8)
	for _, v := range vectors {
		for i, term := range v.Terms {
			terms = binary.LittleEndian.AppendUint32(terms, uint32(term))
			weights = binary.LittleEndian.AppendUint32(weights, math.Float32bits(v.Weights[i]))
		}
		offsets = binary.LittleEndian.AppendUint64(offsets, uint64(len(terms)/4))
	}
	var header []byte
	for _, n := range []int{len(vectors), dimensions, len(terms) / 4} {
		header = binary.LittleEndian.AppendUint64(header, uint64(n))
	}
	return slices.Concat(header, offsets, terms, weights)
}

func finite(f float32) bool {
	return !math.IsNaN(float64(f)) && !math.IsInf(float64(f), 0)
}

type byTerm Vector

func (v byTerm) Len() int           { return len(v.Terms) }
func (v byTerm) Less(i, j int) bool { return v.Terms[i] < v.Terms[j] }
func (v byTerm) Swap(i, j int) {
	v.Terms[i], v.Terms[j] = v.Terms[j], v.Terms[i]
	v.Weights[i], v.Weights[j] = v.Weights[j], v.Weights[i]
}
