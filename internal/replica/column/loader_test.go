package column

import (
	"testing"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/replica/catalog"
	"github.com/pgsindi/pgsindi/internal/replica/tuple"
)

// FuzzCopy loads any message of a COPY. Each row that is accepted must be in exactly one set.
func FuzzCopy(f *testing.F) {
	const header = "PGCOPY\n\xff\r\n\x00" + "\x00\x00\x00\x00\x00\x00\x00\x00"
	f.Add(true, []byte(header+"\x00\x02\x00\x00\x00\x011\x00\x00\x00\x08\x01{\"a\":1}"))
	f.Add(true, []byte(header+"\xff\xff"))
	f.Add(false, []byte("a\\tb\\\\\t{\"a\": 1}\n"))
	f.Add(false, []byte("\t\\N\n"))
	f.Fuzz(func(t *testing.T, binary bool, message []byte) {
		d := catalog.Definition{TypeOID: pgtype.JSONBOID, Key: []catalog.KeyColumn{{Name: "k", Type: pgtype.TextOID}}}
		c, err := New(d, mvcc.Snapshot{}, &Budget{Limit: 1 << 30})
		if err != nil {
			t.Fatal(err)
		}
		defer c.Close(ErrStreamEnded)
		loader, rows := NewLoader(c), 0
		reader := &tuple.CopyReader{Binary: binary, Columns: 2, Visit: func(row []tuple.Field) error {
			rows++
			return loader.Put(row)
		}}
		if _, err := reader.Write(message); err != nil {
			return
		}
		if held := c.sets[setVectors].Len() + c.sets[setNulls].Len() + c.sets[setOutliers].Len(); held != rows {
			t.Errorf("%d rows counted, %d held", rows, held)
		}
	})
}
