package bigann

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math/big"
)

const truthHeaderSize = 8

// Neighbors are a query's best documents, best first.
type Neighbors struct {
	// IDs are row numbers, from 0.
	IDs []int32
	// Scores are the inner products with the query.
	Scores []float32
}

// readTruthFile reads a .gt file, and returns an element for each query.
func readTruthFile(path string) ([]Neighbors, error) {
	file, src, err := openSource(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	truth, err := readTruth(src)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return truth, nil
}

func readTruth(src source) ([]Neighbors, error) {
	header, err := src.header(truthHeaderSize)
	if err != nil {
		return nil, err
	}
	queries := int64(binary.LittleEndian.Uint32(header))
	k := int64(binary.LittleEndian.Uint32(header[4:]))
	claim := fmt.Sprintf("%d queries with %d neighbors each", queries, k)
	if k == 0 {
		return nil, src.invalid("has a wrong header, which claims %s", claim)
	}
	if err := src.checkSize(claim, truthHeaderSize, new(big.Int).Mul(big.NewInt(queries), big.NewInt(k))); err != nil {
		return nil, err
	}

	ids, scores := make([]int32, queries*k), make([]float32, queries*k)
	body := src.section(truthHeaderSize)
	if err := cmp.Or(readWords(body, ids), readWords(body, scores)); err != nil {
		return nil, err
	}
	for i, id := range ids {
		if id < 0 || !finite(scores[i]) {
			return nil, src.invalid("gives query %d the row %d with the score %v", int64(i)/k, id, scores[i])
		}
	}
	truth := make([]Neighbors, queries)
	for query := range truth {
		truth[query] = Neighbors{ids[:k:k], scores[:k:k]}
		ids, scores = ids[k:], scores[k:]
	}
	return truth, nil
}
