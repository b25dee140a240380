// Package bigann reads and writes data sets in the formats of the BigANN 2023
// sparse track, and computes their ground truth: the true best documents of each query.
// It knows nothing of Postgres or of the index, so the truth is independent of both.
//
// A set is a directory of three little-endian files:
//
//	base.csr     the documents
//	queries.csr  the queries
//	truth.gt     each query's best documents (optional)
//
//	.csr  int64 rows, cols, entries; int64 offsets[rows+1]; int32 terms[entries]; float32 weights[entries]
//	.gt   uint32 queries, k; int32 ids[queries*k]; float32 scores[queries*k]
//
// Every error names the file and the cause. A header is checked against the file's
// size before it is used. A file is written completely or not at all, and never
// replaces another.
package bigann

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"syscall"
)

// The files of a set.
const (
	BaseFile    = "base.csr"
	QueriesFile = "queries.csr"
	TruthFile   = "truth.gt"
)

// A Set is a data set. Its documents stay on disk.
type Set struct {
	// Dir is the set's directory.
	Dir string
	// Rows is the number of documents.
	Rows int64
	// Dimensions is greater than every term in the documents and in the queries.
	Dimensions int
	// Queries holds at least one query.
	Queries []Vector
	// Truth has an element for each query, or is nil if the set has no truth.gt.
	Truth []Neighbors
}

// Open reads a set's queries and truth, and the header of its documents.
func Open(dir string) (*Set, error) {
	set := &Set{Dir: dir}
	base, err := set.Base()
	if err != nil {
		return nil, withLayout(err)
	}
	defer base.Close()

	path := set.Path(QueriesFile)
	queries, err := OpenCSR(path)
	if err != nil {
		return nil, withLayout(err)
	}
	defer queries.Close()
	if set.Queries, err = queries.ReadAll(); err != nil {
		return nil, err
	}
	if len(set.Queries) == 0 {
		return nil, fmt.Errorf("%s: holds no queries; a set needs at least one", path)
	}
	set.Rows, set.Dimensions = base.Rows, max(base.Dimensions, queries.Dimensions)

	path = set.Path(TruthFile)
	set.Truth, err = readTruthFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return set, nil
	}
	if err != nil {
		return nil, err
	}
	if err := set.checkTruth(); err != nil {
		return nil, fmt.Errorf("%s: %w; it belongs to another set", path, err)
	}
	return set, nil
}

// Path returns the path of one of the set's files.
func (s *Set) Path(file string) string { return filepath.Join(s.Dir, file) }

// Base opens the documents. The caller closes the reader.
func (s *Set) Base() (*Reader, error) { return OpenCSR(s.Path(BaseFile)) }

// Scan visits the documents in order, until visit fails or ctx ends. A vector
// is valid only during its visit.
func (s *Set) Scan(ctx context.Context, visit func(row int64, v Vector) error) error {
	base, err := s.Base()
	if err != nil {
		return err
	}
	defer base.Close()
	for row := range base.Rows {
		v, err := base.Next()
		if err == nil {
			err = visit(row, v)
		}
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

func (s *Set) checkTruth() error {
	if len(s.Truth) != len(s.Queries) {
		return fmt.Errorf("answers %d queries, but %s holds %d", len(s.Truth), QueriesFile, len(s.Queries))
	}
	for query, neighbors := range s.Truth {
		for _, id := range neighbors.IDs {
			if int64(id) >= s.Rows {
				return fmt.Errorf("query %d names row %d, but %s holds %d rows", query, id, BaseFile, s.Rows)
			}
		}
	}
	return nil
}

// withLayout adds a description of a set's files to an error about a missing one.
func withLayout(err error) error {
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
		return fmt.Errorf("%w; a BigANN set is a directory with %s and %s", err, BaseFile, QueriesFile)
	}
	return err
}
