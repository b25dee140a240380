package column

import (
	"hash/crc32"
	"slices"

	"github.com/pgsindi/pgsindi/internal/replica/tuple"
)

// Label returns the number that the index stores for a filter column's value, which is given as
// Postgres prints it. Different values may share a label, but seldom do.
func Label(text []byte) uint32 { return crc32.ChecksumIEEE(text) }

// nullLabel is the label of NULL. It is made from a byte that text in Postgres cannot contain.
var nullLabel = Label([]byte{0})

// readLabels sets e.labels from a row, which has the filter columns at the given positions. types has the
// type of each of the row's fields. A TOASTed value that is unchanged keeps the label that the index has for the key.
func (e *editor) readLabels(key []byte, row []tuple.Field, types []uint32, positions []int) (err error) {
	e.labels = e.labels[:0]
	for i, at := range positions {
		label := nullLabel
		switch {
		case row[at].HasValue():
			if e.text, err = tuple.AppendText(e.text[:0], row[at], types[at]); err != nil {
				return err
			}
			label = Label(e.text)
		case row[at].Kind == tuple.Unchanged:
			for _, set := range e.sets {
				if old := set.Labels(key); len(old) > 0 {
					label = old[i]
				}
			}
		}
		e.labels = append(e.labels, label)
	}
	return nil
}

// relabel gives a row e.labels, and leaves its vector as it is. It reports whether that changed the index.
func (e *editor) relabel(key []byte) (changed bool, err error) {
	if len(e.definition.Filters) == 0 {
		return false, nil
	}
	for _, set := range e.sets {
		if old := set.Labels(key); old != nil && !slices.Equal(old, e.labels) {
			e.owner.noteChange()
			return true, set.Relabel(key, e.labels...)
		}
	}
	return false, nil
}
