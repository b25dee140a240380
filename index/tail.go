package index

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
	t.vector++
	row := t.row[:0]
	for i, weight := range v.Weights {
		if weight == 0 {
			continue
		}
		term := t.terms.intern(v.term(i))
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

// borrow fills t.row from a row of any table.
func (t *tail) borrow(from *table, slot int) {
	t.row = from.read(slot, t.row)
	for i, e := range t.row {
		t.row[i].term = t.terms.intern(from.terms.name(e.term))
	}
}

func (t *tail) reset() {
	t.table.reset()
	t.dead = marks{}
}

// trim gives up the buffers that a large transaction left in an empty tail.
func (t *tail) trim() {
	if cap(t.words)+rowOverhead*cap(t.rows)+cap(t.keys.text)+cap(t.terms.text) > maxIdleTail {
		*t = tail{}
	}
}
