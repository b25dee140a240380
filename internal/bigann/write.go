package bigann

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"
)

// WriteCSR writes a .csr file of the rows that next returns, and keeps only one in
// memory. If the file exists with other content, the error is fs.ErrExist.
func WriteCSR(ctx context.Context, path string, rows int64, dimensions int, next func() Vector) error {
	return create(path, func(file *os.File) error {
		// The weights go to a temporary file first, because their offset is known only after the last row.
		spill, err := createBeside(path)
		if err != nil {
			return err
		}
		defer discard(spill)

		termsAt := offsetAt(rows + 1)
		offsets := bufio.NewWriterSize(io.NewOffsetWriter(file, offsetAt(0)), bufferSize)
		terms := bufio.NewWriterSize(io.NewOffsetWriter(file, termsAt), bufferSize)
		weights := bufio.NewWriterSize(io.NewOffsetWriter(spill, 0), bufferSize)
		var entries int64
		for range rows {
			v := next()
			if err := cmp.Or(put(offsets, entries), put(terms, v.Terms), put(weights, v.Weights), ctx.Err()); err != nil {
				return err
			}
			entries += int64(len(v.Terms))
		}
		header := []int64{rows, int64(dimensions), entries}
		if err := cmp.Or(put(file, header), put(offsets, entries), offsets.Flush(), terms.Flush(), weights.Flush()); err != nil {
			return err
		}
		_, err = io.Copy(io.NewOffsetWriter(file, termsAt+4*entries), spill)
		return err
	})
}

// EncodeCSR returns the content of a .csr file that holds the vectors. It is for
// tests, which truncate and damage it.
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

// WriteTruth writes a .gt file, for at least one query. All queries must have equally
// many neighbors. If the file exists with other content, the error is fs.ErrExist.
func WriteTruth(path string, truth []Neighbors) error {
	var ids []int32
	var scores []float32
	for _, neighbors := range truth {
		ids, scores = append(ids, neighbors.IDs...), append(scores, neighbors.Scores...)
	}
	header := []uint32{uint32(len(truth)), uint32(len(truth[0].IDs))}
	return create(path, func(file *os.File) error { return cmp.Or(put(file, header), put(file, ids), put(file, scores)) })
}

func put(w io.Writer, data any) error { return binary.Write(w, binary.LittleEndian, data) }

// create has fill write a temporary file, and gives that its name only once it is complete.
func create(path string, fill func(*os.File) error) error {
	draft, err := createBeside(path)
	if err == nil {
		defer discard(draft)
		err = cmp.Or(fill(draft), draft.Chmod(0o644), draft.Sync())
	}
	if err == nil {
		err = publish(draft.Name(), path)
	}
	if err != nil {
		return fmt.Errorf("write %s: %w", path, err)
	}
	return nil
}

// publish gives a temporary file its final name. If a file of that name exists, it
// is left alone, and the error is fs.ErrExist unless the two have the same content.
func publish(draft, path string) error {
	if os.Link(draft, path) == nil {
		return nil
	}
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		return os.Rename(draft, path) // the file system has no links
	}
	ours, err := digest(draft)
	if err != nil {
		return err
	}
	if theirs, _ := digest(path); !bytes.Equal(ours, theirs) {
		return fs.ErrExist
	}
	return nil
}

func digest(path string) ([]byte, error) {
	file, src, err := openSource(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	hash := sha256.New()
	_, err = io.Copy(hash, src.from(0))
	return hash.Sum(nil), err
}

func createBeside(path string) (*os.File, error) {
	return os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+".*")
}

func discard(file *os.File) {
	_ = file.Close()
	_ = os.Remove(file.Name())
}
