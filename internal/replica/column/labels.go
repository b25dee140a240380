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

// readLabels sets c.labels from a row, which has the filter columns at the given positions. types has the
// type of each of the row's fields. A TOASTed value that is unchanged keeps the label that the index has for the key.
func (c *Column) readLabels(key []byte, row []tuple.Field, types []uint32, positions []int) (err error) {
	c.labels = c.labels[:0]
	for i, at := range positions {
		label := nullLabel
		switch {
		case row[at].HasValue():
			if c.text, err = tuple.AppendText(c.text[:0], row[at], types[at]); err != nil {
				return err
			}
			label = Label(c.text)
		case row[at].Kind == tuple.Unchanged:
			for _, set := range c.sets {
				if old := set.Labels(key); len(old) > 0 {
					label = old[i]
				}
			}
		}
		c.labels = append(c.labels, label)
	}
	return nil
}

// relabel gives a row c.labels, and leaves its vector as it is. It reports whether that changed the index.
func (c *Column) relabel(key []byte) (changed bool, err error) {
	if len(c.Filters) == 0 {
		return false, nil
	}
	for _, set := range c.sets {
		if old := set.Labels(key); old != nil && !slices.Equal(old, c.labels) {
			c.noteChange()
			return true, set.Relabel(key, c.labels...)
		}
	}
	return false, nil
}
