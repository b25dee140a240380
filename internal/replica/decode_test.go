package replica

import (
	"errors"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgsindi/pgsindi/internal/mvcc"
)

func testColumn(t *testing.T) *Column {
	t.Helper()
	column, err := newColumn(definition{relations: []uint32{7}, attribute: "v", columnType: pgtype.JSONBOID, key: []KeyColumn{{Name: "k"}}},
		mvcc.Snapshot{}, &budget{limit: 1 << 30})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { column.close(errStopping) })
	return column
}

// Messages of pgoutput about relation 7, which has the key k and the vector v.
const (
	eightZeros      = "\x00\x00\x00\x00\x00\x00\x00\x00"
	beginMessage    = "B" + eightZeros + eightZeros + "\x00\x00\x00\x09"
	relationMessage = "R\x00\x00\x00\x07s\x00t\x00d\x00\x02\x01k\x00" + eightZeros + "\x00v\x00\x00\x00\x0e\xda\x00\x00\x00\x00"
	insertMessage   = "I\x00\x00\x00\x07N\x00\x02t\x00\x00\x00\x011t\x00\x00\x00\x07{\"a\":1}"
	rekeyMessage    = "U\x00\x00\x00\x07K\x00\x02t\x00\x00\x00\x011nN\x00\x02t\x00\x00\x00\x012u"
	deleteMessage   = "D\x00\x00\x00\x07K\x00\x02t\x00\x00\x00\x011n"
	commitMessage   = "C\x00" + eightZeros + eightZeros
	startMessage    = "S\x00\x00\x00\x09\x01"
	abortMessage    = "A\x00\x00\x00\x09\x00\x00\x00\x0a"
	endMessage      = "c\x00\x00\x00\x09\x00" + eightZeros + eightZeros
	truncateMessage = "T\x00\x00\x00\x01\x00\x00\x00\x00\x07"
)

func TestCutMessagesAreMalformed(t *testing.T) {
	var c change
	for _, message := range []string{beginMessage, relationMessage, insertMessage, deleteMessage, truncateMessage, abortMessage, endMessage} {
		if err := c.decode([]byte(message), false); err != nil {
			t.Errorf("%q: %v", message, err)
		}
		if err := c.decode([]byte(message[:len(message)-1]), false); !errors.Is(err, errMalformed) {
			t.Errorf("%q without its last byte: %v", message, err)
		}
	}
}

// testApplier is one for which Postgres has announced every rollback.
func testApplier() *applier {
	return newApplier("", func(commit) {}, func([]uint32) ([]uint32, error) { return nil, nil })
}

func feed(a *applier, messages ...string) error {
	for _, message := range messages {
		if err := a.take([]byte(eightZeros + eightZeros + eightZeros + message)); err != nil {
			return err
		}
	}
	return nil
}

func inBlock(message string) string { return message[:1] + "\x00\x00\x00\x09" + message[1:] }

func TestPanicBreaksOneColumn(t *testing.T) {
	faulty, sound, a := testColumn(t), testColumn(t), testApplier()
	faulty.sets[setVectors] = nil
	a.followers = []*follower{{Column: faulty}, {Column: sound}}
	if err := feed(a, beginMessage, relationMessage, insertMessage, commitMessage); err != nil {
		t.Fatal(err)
	}
	a.publish()
	if rows, _ := sound.Size(); faulty.intact() || !sound.intact() || rows != 1 {
		t.Errorf("intact: %v and %v, with %d rows", faulty.intact(), sound.intact(), rows)
	}
}

// FuzzStream applies any message after an insert, also in a transaction in
// progress. The column may break, but not by a panic.
func FuzzStream(f *testing.F) {
	for _, message := range []string{relationMessage, insertMessage, rekeyMessage, deleteMessage, truncateMessage, abortMessage} {
		f.Add(message, false)
		f.Add(inBlock(message), true)
	}
	f.Fuzz(func(t *testing.T, message string, streamed bool) {
		column, a := testColumn(t), testApplier()
		a.followers = []*follower{{Column: column}}
		before, after := []string{beginMessage, relationMessage, insertMessage}, []string{rekeyMessage}
		if streamed {
			before, after = []string{startMessage, inBlock(relationMessage), inBlock(insertMessage)}, []string{"E", endMessage}
		}
		if err := feed(a, before...); err != nil || !column.intact() {
			t.Fatal(err, column.broken.Load())
		}
		_ = feed(a, message)
		_ = feed(a, after...)
		if why := column.broken.Load(); why != nil && strings.Contains((*why).Error(), "internal error") {
			t.Error(*why)
		}
		if rows, _ := column.Size(); rows != 0 {
			t.Errorf("%d rows show before they are published", rows)
		}
	})
}

func FuzzCopy(f *testing.F) {
	f.Add(true, []byte(string(copySignature)+eightZeros+"\x00\x02\x00\x00\x00\x011\x00\x00\x00\x08\x01{\"a\":1}"))
	f.Add(true, []byte(string(copySignature)+eightZeros+"\xff\xff"))
	f.Add(false, []byte("a\\tb\\\\\t{\"a\": 1}\n"))
	f.Add(false, []byte("\t\\N\n"))
	f.Fuzz(func(t *testing.T, binary bool, message []byte) {
		sink := &copySink{column: testColumn(t), rows: new(atomic.Int64)}
		sink.column.key[0].Type = pgtype.TextOID
		if _, err := (&copyReader{binary: binary, columns: 2, visit: sink.put}).Write(message); err != nil {
			return
		}
		if held := sink.column.sets[setVectors].Len() + sink.column.sets[setNulls].Len() + sink.column.sets[setOutliers].Len(); held != int(sink.rows.Load()) {
			t.Errorf("%d rows counted, %d held", sink.rows.Load(), held)
		}
	})
}
