package replica

import (
	"bytes"
	"errors"
	"slices"

	"github.com/jackc/pglogrepl"
)

var errLayout = errors.New("the table's columns or replica identity have changed")

// An applier writes pgoutput's changes into columns.
type applier struct {
	followers []*follower
	layouts   map[uint32]*layout
	change    change

	open      bool // a transaction is
	commit    LSN  // where its commit record starts
	xid       uint32
	committed LSN // where that of the last whole transaction ends
}

// A follower is a column as one stream sees it.
type follower struct {
	*Column
	from LSN // it came with every commit before this

	layout   *layout // that the positions are for
	keyAt    []int
	filterAt []int
	vectorAt int

	oldKey, newKey []byte
	filterValues   []field
	touched        *transaction // nil until the open transaction changes it
}

func newApplier() applier { return applier{layouts: map[uint32]*layout{}} }

// take applies the body of an XLogData message.
func (a *applier) take(data []byte) error {
	wal, err := pglogrepl.ParseXLogData(data)
	if err != nil || a.change.decode(wal.WALData) != nil || a.open == (a.change.kind == changeBegin) {
		return errMalformed
	}
	a.apply(&a.change)
	return nil
}

func (a *applier) apply(c *change) {
	switch c.kind {
	case changeBegin:
		a.open, a.commit, a.xid = true, c.lsn, c.xid
	case changeRelation:
		a.layouts[c.relations[0]] = new(c.layout)
	case changeCommit:
		a.open, a.committed = false, c.lsn
		for _, f := range a.followers {
			if f.touched != nil && f.intact() {
				f.recent.add(f.touched)
			}
			f.touched = nil
		}
	case changeInsert, changeUpdate, changeDelete, changeTruncate:
		for _, f := range a.followers {
			if a.commit < f.from || !slices.Contains(c.relations, f.relation) || !f.intact() {
				continue
			}
			if f.touched == nil {
				f.touched = &transaction{xid: a.xid}
			}
			if err := contain(func() error { return f.apply(c, a.layouts[f.relation]) }); err != nil {
				f.fail(err.Error())
			}
		}
	}
}

// publish shows readers the whole transactions so far, and returns where the last one ends. None may be open.
func (a *applier) publish() LSN {
	for _, f := range a.followers {
		if f.intact() {
			f.publish()
		}
	}
	return a.committed
}

// abandon gives up the columns that hold part of a transaction.
func (a *applier) abandon() {
	for _, f := range a.followers {
		if f.touched != nil {
			f.fail("its replication stream ended inside a transaction")
		}
	}
}

func (f *follower) apply(c *change, l *layout) error {
	if c.kind == changeTruncate {
		f.touched.touchAll()
		f.clear()
		return nil
	}
	if err := f.locate(l); err != nil {
		return err
	}
	if len(c.old) != 0 && len(c.old) != len(l.names) || c.kind != changeDelete && len(c.new) != len(l.names) {
		return errMalformed
	}

	// Without an old row, the key has not changed.
	old := c.old
	if len(old) == 0 {
		old = c.new
	}
	var err error
	if f.oldKey, err = f.readKey(f.oldKey, old, old); err != nil {
		return err
	}
	f.touched.touch(f.oldKey)
	if c.kind == changeDelete {
		f.delete(f.oldKey)
		return nil
	}
	if f.newKey, err = f.readKey(f.newKey, c.new, old); err != nil {
		return err
	}
	if !bytes.Equal(f.oldKey, f.newKey) {
		f.touched.touch(f.newKey)
		if !f.rekey(f.oldKey, f.newKey) {
			return errors.New("the stream moved a row that the index does not have")
		}
	}
	f.filterValues = f.filterValues[:0]
	for _, at := range f.filterAt {
		f.filterValues = append(f.filterValues, c.new[at])
	}
	if f.readLabels(f.newKey, f.filterValues); c.new[f.vectorAt].kind == fieldUnchanged {
		return f.relabel(f.newKey)
	}
	return f.put(f.newKey, c.new[f.vectorAt], false)
}

// readKey returns the key of row, in buffer. A TOASTed part that is unchanged comes from old.
func (f *follower) readKey(buffer []byte, row, old []field) ([]byte, error) {
	key := buffer[:0]
	if len(row) == 0 {
		return key, errMalformed
	}
	for i, at := range f.keyAt {
		part := row[at]
		if part.kind == fieldUnchanged {
			part = old[at]
		}
		if part.kind != fieldValue {
			return key, errors.New("the stream left out part of a key")
		}
		key = AppendKey(key, i, part.value)
	}
	return key, nil
}

// locate finds the key, the vector and the filter columns in a layout, and checks that the key is still the replica identity.
func (f *follower) locate(l *layout) error {
	if l == nil {
		return errMalformed
	}
	if l == f.layout {
		return nil
	}
	f.layout, f.keyAt, f.filterAt, f.vectorAt = l, nil, nil, slices.Index(l.names, f.attribute)
	for _, column := range f.key {
		f.keyAt = append(f.keyAt, slices.Index(l.names, column.Name))
	}
	for _, column := range f.filters {
		f.filterAt = append(f.filterAt, slices.Index(l.names, column.Name))
	}
	if f.vectorAt < 0 || slices.Contains(f.keyAt, -1) || slices.Contains(f.filterAt, -1) {
		return errLayout
	}
	for at, identity := range l.identity {
		if identity != (f.fullIdentity || slices.Contains(f.keyAt, at)) {
			return errLayout
		}
	}
	return nil
}
