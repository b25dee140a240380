package column

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgsindi/pgsindi/internal/checkpoint"
	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/replica/catalog"
	"github.com/pgsindi/pgsindi/internal/replica/pgoutput"
	"github.com/pgsindi/pgsindi/internal/replica/tuple"
)

// A testStore counts the moves to disk, and can refuse them.
type testStore struct {
	*checkpoint.Folder
	moves atomic.Int64
	full  atomic.Bool
}

func (s *testStore) Put(name string, write func(io.Writer) error) error {
	if s.moves.Add(1); s.full.Load() {
		return syscall.ENOSPC
	}
	return s.Folder.Put(name, write)
}

func budgetWithStore(t *testing.T, limit int64) (*Budget, *testStore) {
	folder, err := checkpoint.Open(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(folder.Close)
	store := &testStore{Folder: folder}
	return &Budget{Limit: limit, Store: store}, store
}

// wideRow returns a key and a vector, which take about 350 bytes in an index.
func wideRow(n int) []tuple.Field {
	var members []string
	for i := range 60 {
		members = append(members, fmt.Sprintf(`"%d": %d`, (n+7*i)%200, 1+n*i%97))
	}
	return []tuple.Field{{Kind: tuple.Text, Value: fmt.Append(nil, n)}, {Kind: tuple.Text, Value: []byte("{" + strings.Join(members, ", ") + "}")}}
}

var wideLayout = &pgoutput.Layout{Names: []string{"k", "v"}, Types: []uint32{pgtype.TextOID, pgtype.JSONBOID}, Identity: []bool{true, false}}

// loadWide loads a column with segments of at most 1,000 rows, and returns its writer.
func loadWide(t *testing.T, b *Budget, rows int) (*Writer, error) {
	c, err := New(catalog.Definition{
		Attribute: "v", TypeOID: pgtype.JSONBOID, Key: []catalog.KeyColumn{{Name: "k", Type: pgtype.TextOID}}, Options: catalog.Options{Window: 1000},
	}, mvcc.Snapshot{}, b)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { c.Close(ErrStreamEnded) })
	loader := NewLoader(c)
	for n := 0; n < rows && err == nil; n++ {
		err = loader.Put(wideRow(n))
	}
	if err == nil {
		err = loader.Finish()
	}
	return c.Follow(nil, 0), err
}

func mustLoadWide(t *testing.T, b *Budget, rows int) *Writer {
	t.Helper()
	w, err := loadWide(t, b, rows)
	if err != nil {
		t.Fatal(err)
	}
	return w
}

func memoryOf(w *Writer) int64 {
	_, memory := w.Size()
	return memory
}

// rebalanceAtOnce does what Rebalance does in time, and returns how often that moved a part to disk.
func rebalanceAtOnce(b *Budget, store *testStore) (moves int64) {
	before := store.moves.Load()
	b.settle()
	b.rebalance()
	return store.moves.Load() - before
}

func TestColumnsShareTheMemory(t *testing.T) {
	b, store := budgetWithStore(t, 2<<20)
	first, second, small := mustLoadWide(t, b, 8000), mustLoadWide(t, b, 8000), mustLoadWide(t, b, 500)
	rebalanceAtOnce(b, store)
	if one, other := memoryOf(first), memoryOf(second); one+other+memoryOf(small) > b.Limit || min(one, other) < b.Limit/4 || small.DiskBytes() > 0 {
		t.Errorf("the large columns have %d and %d bytes in memory, and the small one has %d on disk", one, other, small.DiskBytes())
	}
	if moves := rebalanceAtOnce(b, store); moves > 0 {
		t.Errorf("%d parts were moved although nothing had changed", moves)
	}
	before := second.DiskBytes()
	first.Close(ErrStreamEnded)
	if b.rebalance(); second.DiskBytes() > before-b.Limit/4 {
		t.Errorf("after another column was closed, the bytes on disk went from %d to %d", before, second.DiskBytes())
	}
}

func TestSmallCommitsSeldomMoveParts(t *testing.T) {
	b, store := budgetWithStore(t, 2<<20)
	w, before := mustLoadWide(t, b, 8000), store.moves.Load()
	const commits = 1000
	for n := range commits {
		w.Apply(uint32(100+n), &pgoutput.Message{Kind: pgoutput.Insert, New: wideRow(8000 + n)}, wideLayout)
		w.Commit()
		w.Publish()
		b.rebalance()
	}
	if moves := store.moves.Load() - before; w.Err() != nil || moves > commits/20 || memoryOf(w) > b.Limit {
		t.Errorf("%d commits moved parts %d times, and left %d bytes in memory: %v", commits, moves, memoryOf(w), w.Err())
	}
}

// The index grows here without the column's knowledge, as it does when a merge ends.
func TestRebalanceTakesMemoryBackWithoutAWrite(t *testing.T) {
	b, store := budgetWithStore(t, 1<<20)
	w := mustLoadWide(t, b, 6000)
	if err := w.sets[setVectors].Fit(1<<30, store); err != nil || memoryOf(w) <= b.Limit {
		t.Fatalf("the index has only %d bytes in memory: %v", memoryOf(w), err)
	}
	go b.Rebalance(t.Context())
	for deadline := time.Now().Add(time.Minute); memoryOf(w) > b.Limit; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("the index keeps %d bytes in memory", memoryOf(w))
		}
	}
}

func TestStageThatExceedsTheMemoryIsAdopted(t *testing.T) {
	b, _ := budgetWithStore(t, 2<<20)
	w := mustLoadWide(t, b, 6000)
	stage := w.NewStage(100)
	for n := range 8000 {
		stage.Apply(&pgoutput.Message{Kind: pgoutput.Insert, New: wideRow(6000 + n)}, wideLayout)
	}
	if err := w.Adopt(stage); err != nil {
		t.Fatal(err)
	}
	w.Commit()
	w.Publish()
	if rows, memory := w.Size(); rows != 14_000 || memory > b.Limit || w.Err() != nil {
		t.Errorf("the column has %d rows in %d bytes: %v", rows, memory, w.Err())
	}
}

func TestFailureNamesCauseAndRemedy(t *testing.T) {
	tiny, _ := budgetWithStore(t, 50_000)
	fullDisk, store := budgetWithStore(t, 1<<20)
	store.full.Store(true)
	for want, b := range map[string]*Budget{
		"Raise it, set --data-dir":                                  {Limit: 1 << 20},
		"only its keys and directories have to stay there":          tiny,
		"cannot be written to --data-dir (no space left on device)": fullDisk,
	} {
		if _, err := loadWide(t, b, 6000); !errors.Is(err, ErrTooLarge) || !strings.Contains(err.Error(), want) || b.Free() != b.Limit {
			t.Errorf("got %v and %d free bytes, want %q and %d", err, b.Free(), want, b.Limit)
		}
	}
}
