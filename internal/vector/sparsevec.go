package vector

import (
	"encoding/binary"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/pgsindi/pgsindi/index"
)

const maxDimensions = 1_000_000_000

// readSparsevecBinary reads pgvector's binary format. That has a header of three
// integers (the dimensions, the number of entries, and a zero), then the indices,
// which count from 0, and then the weights.
func (v *Vector) readSparsevecBinary(data []byte) error {
	const header = 12
	if len(data) < header {
		return errMalformed
	}
	dimensions, entries := binary.BigEndian.Uint32(data), int64(binary.BigEndian.Uint32(data[4:]))
	if dimensions < 1 || dimensions > maxDimensions || int64(len(data)) != header+8*entries {
		return errMalformed
	}
	v.Dimensions = int(dimensions)
	ids, weights := data[header:], data[header+4*entries:]
	if v.readWellFormed(ids[:4*entries], weights) {
		return nil
	}
	for i := range entries {
		id := binary.BigEndian.Uint32(ids[4*i:])
		if id >= dimensions || len(v.IDs) > 0 && id <= v.IDs[len(v.IDs)-1] {
			return errMalformed
		}
		if v.addWeight(float64(math.Float32frombits(binary.BigEndian.Uint32(weights[4*i:])))) {
			v.IDs = append(v.IDs, id)
		}
	}
	return nil
}

// readWellFormed is the fast path, in which a load spends much of its time. It reads
// entries whose indices ascend and whose weights are neither zero, tiny nor huge.
// It reports whether all entries were like that.
func (v *Vector) readWellFormed(ids, weights []byte) bool {
	n := len(ids) / 4
	toIDs, toWeights := slices.Grow(v.IDs, n)[:n], slices.Grow(v.Weights, n)[:n]
	least, span := math.Float32bits(smallestWeight), math.Float32bits(index.MaxWeight)-math.Float32bits(smallestWeight)
	previous := int64(-1)
	for i := range toIDs {
		id, weight := binary.BigEndian.Uint32(ids[4*i:]), binary.BigEndian.Uint32(weights[4*i:])
		if int64(id) <= previous || weight&^(1<<31)-least >= span {
			return false
		}
		toIDs[i], toWeights[i], previous = id, math.Float32frombits(weight), int64(id)
	}
	if previous >= int64(v.Dimensions) {
		return false
	}
	v.IDs, v.Weights = toIDs, toWeights
	return true
}

// readSparsevecText reads pgvector's text format, such as {1:0.5,7:2}/30522, whose indices count from 1.
func (v *Vector) readSparsevecText(text string) error {
	text, size, _ := strings.Cut(text, "/")
	dimensions, err := strconv.Atoi(strings.TrimSpace(size))
	text = strings.TrimSpace(text)
	if err != nil || dimensions < 1 || dimensions > maxDimensions || len(text) < 2 || text[0] != '{' || text[len(text)-1] != '}' {
		return errMalformed
	}
	v.Dimensions = dimensions
	if text = strings.TrimSpace(text[1 : len(text)-1]); text == "" {
		return nil
	}
	entries := min(index.MaxEntries, strings.Count(text, ":"))
	v.IDs, v.Weights = slices.Grow(v.IDs, entries), slices.Grow(v.Weights, entries)
	for entry := range strings.SplitSeq(text, ",") {
		left, right, _ := strings.Cut(entry, ":")
		position, err := strconv.Atoi(strings.TrimSpace(left))
		if err != nil {
			return errMalformed
		}
		weight, err := strconv.ParseFloat(strings.TrimSpace(right), 32)
		if err != nil {
			return errMalformed
		}
		// Like pgvector, drop a zero before looking at its index.
		if v.addWeight(weight) {
			if position < 1 || position > dimensions {
				return errMalformed
			}
			v.IDs = append(v.IDs, uint32(position-1))
		}
	}
	return nil
}
