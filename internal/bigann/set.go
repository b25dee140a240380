// Package bigann reads data sets in the formats of the BigANN 2023 sparse track.
// It knows nothing of Postgres or of the index.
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
// Every error names the file and the cause, and no header is believed until the
// file's size bears it out.
package bigann

import (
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
	// Dimensions exceeds every term of the documents and of the queries.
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

	path := filepath.Join(dir, QueriesFile)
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

	path = filepath.Join(dir, TruthFile)
	set.Truth, err = ReadTruth(path)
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

// Base opens the documents. The caller closes the reader.
func (s *Set) Base() (*Reader, error) {
	return OpenCSR(filepath.Join(s.Dir, BaseFile))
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

func withLayout(err error) error {
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
		return fmt.Errorf("%w; a BigANN set is a directory with %s and %s", err, BaseFile, QueriesFile)
	}
	return err
}
