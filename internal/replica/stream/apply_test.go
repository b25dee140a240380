package stream

import (
	"errors"
	"log/slog"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/replica/catalog"
	"github.com/pgsindi/pgsindi/internal/replica/column"
	"github.com/pgsindi/pgsindi/internal/replica/pgoutput"
	"github.com/pgsindi/pgsindi/internal/replica/tuple"
)

var testDefinition = catalog.Definition{Relations: []uint32{7}, Attribute: "v", TypeOID: pgtype.JSONBOID, Key: []catalog.KeyColumn{{Name: "k"}}}

func testColumn(t *testing.T) *column.Column {
	t.Helper()
	c, err := column.New(testDefinition, mvcc.Snapshot{}, &column.Budget{Limit: 1 << 30})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { c.Close(errStopped) })
	return c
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
	var m pgoutput.Message
	for _, message := range []string{beginMessage, relationMessage, insertMessage, deleteMessage, truncateMessage, abortMessage, endMessage} {
		if err := m.Decode([]byte(message), false); err != nil {
			t.Errorf("%q: %v", message, err)
		}
		if err := m.Decode([]byte(message[:len(message)-1]), false); !errors.Is(err, tuple.ErrMalformed) {
			t.Errorf("%q without its last byte: %v", message, err)
		}
	}
}

// testApplier returns an applier to which Postgres has announced every rollback.
func testApplier() *applier {
	return newApplier("", slog.New(slog.DiscardHandler), func(commit) {}, noRollbacks)
}

func feed(a *applier, messages ...string) error {
	for _, message := range messages {
		if err := a.handle([]byte(eightZeros + eightZeros + eightZeros + message)); err != nil {
			return err
		}
	}
	return nil
}

func inBlock(message string) string { return message[:1] + "\x00\x00\x00\x09" + message[1:] }

func TestPanicBreaksOneColumn(t *testing.T) {
	// A column that New did not make has no indexes, so its first row panics.
	faulty, sound, a := &column.Column{Definition: testDefinition}, testColumn(t), testApplier()
	a.writers = []*column.Writer{faulty.Follow(nil, 0), sound.Follow(nil, 0)}
	if err := feed(a, beginMessage, relationMessage, insertMessage, commitMessage); err != nil {
		t.Fatal(err)
	}
	a.publish()
	if rows, _ := sound.Size(); !panicked(faulty) || sound.Err() != nil || rows != 1 {
		t.Errorf("the columns have the errors %v and %v, with %d rows", faulty.Err(), sound.Err(), rows)
	}
}

func panicked(c *column.Column) bool {
	return c.Err() != nil && strings.Contains(c.Err().Error(), "internal error")
}

// FuzzStream applies any message after an insert, also in a transaction in
// progress. The column may fail, but not by a panic.
func FuzzStream(f *testing.F) {
	for _, message := range []string{relationMessage, insertMessage, rekeyMessage, deleteMessage, truncateMessage, abortMessage} {
		f.Add(message, false)
		f.Add(inBlock(message), true)
	}
	f.Fuzz(func(t *testing.T, message string, streamed bool) {
		c, a := testColumn(t), testApplier()
		a.writers = []*column.Writer{c.Follow(nil, 0)}
		before, after := []string{beginMessage, relationMessage, insertMessage}, []string{rekeyMessage}
		if streamed {
			before, after = []string{startMessage, inBlock(relationMessage), inBlock(insertMessage)}, []string{"E", endMessage}
		}
		if err := feed(a, before...); err != nil || c.Err() != nil {
			t.Fatal(err, c.Err())
		}
		_ = feed(a, message)
		_ = feed(a, after...)
		if panicked(c) {
			t.Error(c.Err())
		}
		if rows, _ := c.Size(); rows != 0 {
			t.Errorf("%d rows show before they are published", rows)
		}
	})
}
