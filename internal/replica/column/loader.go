package column

import "github.com/pgsindi/pgsindi/internal/replica/tuple"

// A Loader fills a new column with the rows of its table.
type Loader struct {
	column   *Column
	editor   editor
	types    []uint32 // of each field of a row
	filterAt []int    // the positions of the filter columns in a row
	key      []byte
}

// NewLoader returns a loader whose rows consist of the key's columns, the vector and the filter columns, in that order.
func NewLoader(c *Column) *Loader {
	l := &Loader{column: c, editor: c.newEditor()}
	for _, k := range c.Key {
		l.types = append(l.types, k.Type)
	}
	l.types = append(l.types, c.TypeOID)
	for _, f := range c.Filters {
		l.filterAt, l.types = append(l.filterAt, len(l.types)), append(l.types, f.Type)
	}
	return l
}

// Put adds a row.
func (l *Loader) Put(row []tuple.Field) (err error) {
	c := l.column
	l.key = l.key[:0]
	for i := range c.Key {
		if l.key, err = tuple.AppendText(AppendKey(l.key, i, nil), row[i], l.types[i]); err != nil {
			return err
		}
	}
	if err := l.editor.readLabels(l.key, row, l.types, l.filterAt); err != nil {
		return err
	}
	if _, err := l.editor.store(l.key, row[len(c.Key)], true); err != nil || c.unaccounted < accountEvery {
		return err
	}
	return c.account(c.makeVisible)
}

// Finish makes the rows visible.
func (l *Loader) Finish() error {
	defer l.column.budget.settle()
	return l.column.publish()
}
