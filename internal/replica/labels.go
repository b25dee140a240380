package replica

import (
	"hash/crc32"
	"slices"
)

// A FilterColumn is a column whose values the index keeps, as labels.
type FilterColumn struct {
	Name string `json:"name"`
	// Type is the OID of its type.
	Type uint32 `json:"type"`
}

// Filters returns the filter columns, in the order of their labels.
func (c *Column) Filters() []FilterColumn { return c.filters }

// Label returns the label of a value, given as Postgres prints it. Values that
// differ may share a label, but seldom do.
func Label(text []byte) uint32 { return crc32.ChecksumIEEE(text) }

// nullLabel is that of NULL: no text in Postgres holds this byte.
var nullLabel = Label([]byte{0})

// readLabels sets c.labels to those of a row's filter columns. Where one is
// TOASTed and unchanged, it stays what the index has for the key.
func (c *Column) readLabels(key []byte, values []field) {
	c.labels = c.labels[:0]
	for _, value := range values {
		if value.hasValue() {
			c.labels = append(c.labels, Label(value.value))
		} else {
			c.labels = append(c.labels, nullLabel)
		}
	}
	if !slices.ContainsFunc(values, func(f field) bool { return f.kind == fieldUnchanged }) {
		return
	}
	for _, set := range c.sets {
		for i, old := range set.Labels(key) {
			if values[i].kind == fieldUnchanged {
				c.labels[i] = old
			}
		}
	}
}

// relabel gives a row c.labels, and leaves its vector as it is. It reports whether the row had other labels.
func (c *Column) relabel(key []byte) (changed bool, err error) {
	if len(c.filters) == 0 {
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
