package replica

import (
	"errors"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5/pgtype"
)

func testColumn(t *testing.T) *Column {
	t.Helper()
	column, err := newColumn(definition{relation: 7, attribute: "v", columnType: pgtype.JSONBOID, key: []KeyColumn{{Name: "k"}}}, Snapshot{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { column.close("the test has ended") })
	return column
}

// Messages of pgoutput about relation 7, which has the key k and the vector v.
const (
	eightZeros      = "\x00\x00\x00\x00\x00\x00\x00\x00"
	beginMessage    = "B" + eightZeros + eightZeros + "\x00\x00\x00\x09"
	relationMessage = "R\x00\x00\x00\x07s\x00t\x00d\x00\x02\x01k\x00" + eightZeros + "\x00v\x00" + eightZeros
	insertMessage   = "I\x00\x00\x00\x07N\x00\x02t\x00\x00\x00\x011t\x00\x00\x00\x07{\"a\":1}"
	rekeyMessage    = "U\x00\x00\x00\x07K\x00\x02t\x00\x00\x00\x011nN\x00\x02t\x00\x00\x00\x012u"
	deleteMessage   = "D\x00\x00\x00\x07K\x00\x02t\x00\x00\x00\x011n"
	truncateMessage = "T\x00\x00\x00\x01\x00\x00\x00\x00\x07"
)

func TestCutMessagesAreMalformed(t *testing.T) {
	var c change
	for _, message := range []string{beginMessage, relationMessage, insertMessage, deleteMessage, truncateMessage} {
		if err := c.decode([]byte(message)); err != nil {
			t.Errorf("%q: %v", message, err)
		}
		if err := c.decode([]byte(message[:len(message)-1])); !errors.Is(err, errMalformed) {
			t.Errorf("%q without its last byte: %v", message, err)
		}
	}
}

// FuzzStream applies any message after an insert. The column may break, but not by a panic.
func FuzzStream(f *testing.F) {
	for _, message := range []string{relationMessage, insertMessage, rekeyMessage, deleteMessage, truncateMessage} {
		f.Add([]byte(message))
	}
	f.Fuzz(func(t *testing.T, message []byte) {
		column, a := testColumn(t), newApplier()
		a.followers = []*follower{{Column: column}}
		header := eightZeros + eightZeros + eightZeros
		for _, m := range []string{beginMessage, relationMessage, insertMessage} {
			if err := a.take([]byte(header + m)); err != nil || !column.intact() {
				t.Fatalf("%q: %v", m, err)
			}
		}
		_ = a.take(append([]byte(header), message...))
		_ = a.take([]byte(header + rekeyMessage))
		if why := column.broken.Load(); why != nil && strings.Contains(*why, "internal error") {
			t.Error(*why)
		}
		if rows, _ := column.Size(); rows != 0 {
			t.Errorf("%d rows show before they are published", rows)
		}
	})
}

func FuzzCopy(f *testing.F) {
	f.Add([]byte(string(copySignature) + eightZeros + "\x00\x02\x00\x00\x00\x011\x00\x00\x00\x08\x01{\"a\":1}"))
	f.Add([]byte(string(copySignature) + eightZeros + "\xff\xff"))
	f.Fuzz(func(t *testing.T, message []byte) {
		sink := &copySink{column: testColumn(t), rows: new(atomic.Int64)}
		if _, err := sink.Write(message); err != nil {
			return
		}
		if held := sink.column.sets[setVectors].Len() + sink.column.sets[setNulls].Len() + sink.column.sets[setOutliers].Len(); held != int(sink.rows.Load()) {
			t.Errorf("%d rows counted, %d held", sink.rows.Load(), held)
		}
	})
}
