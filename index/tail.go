package index

import "math"

// A tail collects rows until they are sealed into a segment. Only the writer
// sees it.
type tail struct {
	table
	dead marks

	row    []entry  // the row being added
	seen   []uint64 // by term, the last vector that had it
	vector uint64   // counts vectors
}

// maxIdleTail is the most words that an empty tail keeps between transactions.
const maxIdleTail = 1 << 16

// encode fills t.row from a checked vector.
func (t *tail) encode(v Vector) error {
	if t.common != nil && t.encodeAscending(v) {
		return nil
	}
	t.vector++
	row := t.row[:0]
	for i, weight := range v.Weights {
		if weight == 0 {
			continue
		}
		term := t.intern(v.term(i))
		for int(term) >= len(t.seen) {
			t.seen = append(t.seen, 0)
		}
		if t.seen[term] == t.vector {
			return v.errRepeated(i)
		}
		t.seen[term] = t.vector
		row = append(row, entry{term, round(weight)})
	}
	t.row = row
	return nil
}

// encodeAscending is a short cut for what Postgres sends: ids in order, which
// cannot repeat, and no zeros. It reports whether v is like that.
func (t *tail) encodeAscending(v Vector) bool {
	if len(v.IDs) != len(v.Weights) {
		return false
	}
	t.row = resized(t.row, len(v.IDs))
	row, weights, byID := t.row[:len(v.IDs)], v.Weights[:len(v.IDs)], t.common.byID
	previous, unknown := int64(-1), false
	for i, id := range v.IDs {
		if int64(id) <= previous || exponent(weights[i]) == subnormal {
			return false
		}
		term := uint32(0)
		if previous = int64(id); previous < int64(len(byID)) {
			term = byID[id]
		}
		if term == 0 {
			unknown = true
		}
		row[i] = entry{term - 1, round(weights[i])}
	}
	for i := 0; unknown && i < len(row); i++ {
		if row[i].term == math.MaxUint32 {
			row[i].term = t.intern(idName(v.IDs[i]))
		}
	}
	return true
}

// borrow fills t.row from a row of any table.
func (t *tail) borrow(from *table, slot int) {
	t.row = from.read(slot, t.row)
	for i, e := range t.row {
		t.row[i].term = t.intern(from.term(e.term))
	}
}

func (t *tail) reset() {
	t.table.reset()
	t.dead = marks{}
}

// trim gives up the buffers that a large transaction left in an empty tail.
func (t *tail) trim() {
	if cap(t.words)+rowOverhead*cap(t.rows)+cap(t.keys.text)+cap(t.own.text) > maxIdleTail {
		*t = tail{}
	}
}
