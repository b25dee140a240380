package stream

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/mvcc"
	"github.com/pgsindi/pgsindi/internal/replica/catalog"
	"github.com/pgsindi/pgsindi/internal/replica/column"
)

// The simulated table is relation 7. It has the key k, the sparsevec v and the filter column f.
const (
	simulatedKeys = 400
	sparsevecOID  = 20_000
	labelValues   = 3
	unchanged     = "unchanged" // stands for a TOASTed value that an update did not send
)

func word(n uint32) string { return string(binary.BigEndian.AppendUint32(nil, n)) }
func lsn(n uint32) string  { return word(0) + word(n) }

// layoutMessage describes the simulated table with some more columns in front, as if the table had been altered.
func layoutMessage(extra int) string {
	return "R" + word(7) + "s\x00t\x00d" + word(uint32(extra + 3))[2:] + strings.Repeat("\x00x\x00"+word(0)+word(0), extra) +
		"\x01k\x00" + word(0) + word(0) + "\x00v\x00" + word(sparsevecOID) + word(0) + "\x00f\x00" + word(0) + word(0)
}

// tupleData encodes a row. An empty value is NULL.
func tupleData(extra int, values ...string) string {
	data := word(uint32(extra + len(values)))[2:] + strings.Repeat("n", extra)
	for _, value := range values {
		switch value {
		case "":
			data += "n"
		case unchanged:
			data += "u"
		default:
			data += "t" + word(uint32(len(value))) + value
		}
	}
	return data
}

// A follower is an applier with two columns of the simulated table.
type follower struct {
	*applier
	budget *column.Budget
	log    bytes.Buffer
}

func newFollower(t *testing.T, memory int64, rolledBack rollbackCheck) *follower {
	f := &follower{budget: &column.Budget{Limit: memory}}
	f.applier = newApplier(t.TempDir(), slog.New(slog.NewTextHandler(&f.log, nil)), func(commit) {}, rolledBack)
	f.holdBack = 5
	for range 2 {
		c, err := column.New(catalog.Definition{
			Relations: []uint32{7}, Attribute: "v", TypeOID: sparsevecOID, Options: catalog.Options{Window: 64},
			Key: []catalog.KeyColumn{{Name: "k"}}, Filters: []catalog.FilterColumn{{Name: "f"}},
		}, mvcc.Snapshot{}, f.budget)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { c.Close(errStopped) })
		f.writers = append(f.writers, c.Follow(nil, 0))
	}
	return f
}

// describe lists all that a reader can learn from a column, and the keys of the commits that the snapshot old does not see.
func describe(t *testing.T, w *column.Writer, old mvcc.Snapshot) (facts []string) {
	t.Helper()
	view, err := w.View(mvcc.Snapshot{Xmax: 1 << 20})
	if err != nil {
		t.Fatal(err, w.Err())
	}
	defer view.Release()
	if view.Vectors.Len() > 0 {
		facts = append(facts, fmt.Sprint("dimensions ", view.Dimensions))
	}
	for name, set := range map[string]*index.View{"vectors": view.Vectors, "nulls": view.Nulls, "outliers": view.Outliers} {
		facts = append(facts, fmt.Sprint(name, " has ", set.Len()))
		for label := range labelValues {
			result, err := set.Search(index.Query{
				Vector: index.Vector{IDs: []uint32{0}, Weights: []float32{1}}, K: simulatedKeys, Recall: 1,
				Where: []index.Condition{{Values: []uint32{column.Label(fmt.Append(nil, label))}}},
			})
			if err != nil {
				t.Fatal(err)
			}
			for _, hit := range result.Hits {
				facts = append(facts, fmt.Sprintf("%s has %s with score %.0f and label %d", name, hit.Key, hit.Score, label))
			}
		}
	}
	touched, known := w.Touched(old)
	for _, key := range touched {
		facts = append(facts, fmt.Sprintf("touched %s", key))
	}
	if oldView, err := w.View(old); err == nil {
		for _, key := range oldView.Recent {
			facts = append(facts, fmt.Sprintf("changed %s", key))
		}
		oldView.Release()
	}
	return slices.Sorted(slices.Values(append(facts, fmt.Sprint("known ", known))))
}

type simulatedRow struct{ vector, label string }

// A simulatedTransaction has locked the keys in rows, where a nil row is deleted.
type simulatedTransaction struct {
	xid, subxid uint32
	rows        map[string]*simulatedRow
	savepoint   map[string]*simulatedRow // the rows when the subtransaction began, or nil outside of one
	extra       int                      // the number of further columns in its layout
}

// A simulation plays Postgres, with its row locks, to a follower that stages and to one that only replays.
type simulation struct {
	t               *testing.T
	random          *rand.Rand
	staging, replay *follower
	table           map[string]*simulatedRow
	running         []*simulatedTransaction
	xids, commits   uint32
	unannounced     []uint32
	mixDimensions   bool
}

func (s *simulation) send(messages ...string) {
	s.t.Helper()
	for _, f := range []*follower{s.staging, s.replay} {
		if err := feed(f.applier, messages...); err != nil {
			s.t.Fatal(err)
		}
	}
}

func (s *simulation) begin() *simulatedTransaction {
	s.xids++
	return &simulatedTransaction{xid: s.xids, subxid: s.xids, rows: map[string]*simulatedRow{}}
}

// pickKey returns a key that no other transaction has locked, and the row that tx sees for it.
func (s *simulation) pickKey(tx *simulatedTransaction) (key string, row *simulatedRow, ok bool) {
	key = fmt.Sprint(s.random.IntN(simulatedKeys))
	for _, other := range s.running {
		if _, locked := other.rows[key]; locked && other != tx {
			return "", nil, false
		}
	}
	if row, own := tx.rows[key]; own {
		return key, row, true
	}
	return key, s.table[key], true
}

func (s *simulation) newVector() string {
	switch choice := s.random.IntN(100); {
	case choice < 10:
		return ""
	case choice < 15:
		return "{1:1e20}/9"
	case choice < 16 && s.mixDimensions:
		return "{1:1}/8"
	}
	return fmt.Sprintf("{1:%d,%d:1}/9", 1+s.random.IntN(100), 2+s.random.IntN(8))
}

// change returns the message of a random change in tx, or none. If the change gives a row a key that is
// still in use, it also returns that key, which another transaction then has to delete at once.
func (s *simulation) change(tx *simulatedTransaction, mayWait bool) (message, awaited string) {
	key, old, ok := s.pickKey(tx)
	if !ok {
		return "", ""
	}
	row := simulatedRow{s.newVector(), fmt.Sprint(s.random.IntN(labelValues))}
	_, own := tx.rows[key]
	switch choice := s.random.IntN(20); {
	case old != nil && choice == 0 && mayWait && !own:
		tx.rows[key] = old
		return "I" + word(7) + "N" + tupleData(tx.extra, key, old.vector, old.label), key
	case old == nil:
		tx.rows[key] = &row
		return "I" + word(7) + "N" + tupleData(tx.extra, key, row.vector, row.label), ""
	case choice < 5:
		tx.rows[key] = nil
		return "D" + word(7) + "K" + tupleData(tx.extra, key, "", ""), ""
	}
	// Each value is new, the same as before, or not sent.
	sent := row
	for _, value := range [][3]*string{{&row.vector, &sent.vector, &old.vector}, {&row.label, &sent.label, &old.label}} {
		if choice := s.random.IntN(3); choice == 0 {
			*value[0], *value[1] = *value[2], *value[2]
		} else if choice == 1 && *value[2] != "" {
			*value[0], *value[1] = *value[2], unchanged
		}
	}
	message = "U" + word(7)
	if to, taken, ok := s.pickKey(tx); ok && to != key && s.random.IntN(4) == 0 {
		if _, own := tx.rows[to]; taken != nil && mayWait && !own {
			awaited = to
		}
		if taken == nil || awaited != "" {
			message, tx.rows[key], key = message+"K"+tupleData(tx.extra, key, "", ""), nil, to
		}
	}
	tx.rows[key] = &row
	return message + "N" + tupleData(tx.extra, key, sent.vector, sent.label), awaited
}

// commit ends tx in the table, and returns the positions for its commit message.
func (s *simulation) commit(tx *simulatedTransaction) string {
	maps.Copy(s.table, tx.rows)
	s.commits++
	return lsn(s.commits) + lsn(s.commits+1)
}

func (s *simulation) commitSmall(tx *simulatedTransaction, messages []string) {
	positions := s.commit(tx)
	s.send("B"+positions[:8]+eightZeros+word(tx.xid), layoutMessage(0))
	s.send(messages...)
	s.send("C\x00" + positions)
}

// streamBlock sends a block of changes of tx, and lets the staging follower stage some or all of its backlog.
func (s *simulation) streamBlock(tx *simulatedTransaction) {
	inBlock := func(message string) { s.send(message[:1] + word(tx.subxid) + message[1:]) }
	s.send("S" + word(tx.xid) + "\x00")
	tx.extra = s.random.IntN(3)
	inBlock(layoutMessage(tx.extra))
	if len(s.running) == 1 && s.random.IntN(10) == 0 {
		inBlock(truncateMessage)
		for key := range simulatedKeys {
			tx.rows[fmt.Sprint(key)] = nil
		}
	}
	var message, awaited string
	for n := s.random.IntN(150); n > 0 && awaited == ""; n-- {
		if message, awaited = s.change(tx, true); message != "" {
			inBlock(message)
		}
	}
	if awaited != "" {
		for range s.staging.holdBack { // so that the change can be staged before the delete arrives
			inBlock(layoutMessage(tx.extra))
		}
	}
	s.send("E")
	if err := s.staging.stage(s.random.IntN(400)); err != nil {
		s.t.Fatal(err)
	}
	if awaited != "" {
		deleter := s.begin()
		deleter.rows[awaited] = nil
		s.commitSmall(deleter, []string{"D" + word(7) + "K" + tupleData(0, awaited, "", "")})
	}
}

// step does one random thing in one transaction.
func (s *simulation) step() {
	choice := s.random.IntN(20)
	if len(s.running) == 0 || choice == 0 && len(s.running) < 3 {
		s.running = append(s.running, s.begin())
		s.streamBlock(s.running[len(s.running)-1])
		return
	}
	at := s.random.IntN(len(s.running))
	switch tx := s.running[at]; {
	case choice < 7:
		s.streamBlock(tx)
	case choice < 12:
		small := s.begin()
		var messages []string
		for range s.random.IntN(40) {
			if message, _ := s.change(small, false); message != "" {
				messages = append(messages, message)
			}
		}
		s.commitSmall(small, messages)
	case choice < 15:
		s.xids++
		tx.subxid, tx.savepoint = s.xids, maps.Clone(tx.rows)
	case choice < 17 && tx.savepoint != nil:
		if s.random.IntN(2) == 0 {
			s.send("A" + word(tx.xid) + word(tx.subxid))
		} else {
			s.unannounced = append(s.unannounced, tx.subxid)
		}
		tx.subxid, tx.rows, tx.savepoint = tx.xid, tx.savepoint, nil
	case choice < 19:
		s.running = slices.Delete(s.running, at, at+1)
		s.send("c" + word(tx.xid) + "\x00" + s.commit(tx))
	case s.random.IntN(2) == 0:
		s.staging.restage()
	default:
		s.running = slices.Delete(s.running, at, at+1)
		s.send("A" + word(tx.xid) + word(tx.xid))
	}
}

func (s *simulation) compare() {
	s.staging.publish()
	s.replay.publish()
	horizon := uint64(max(s.xids, 8) - 7)
	for i, w := range s.staging.writers {
		old := mvcc.Snapshot{Xmax: horizon}
		if got, want := describe(s.t, w, old), describe(s.t, s.replay.writers[i], old); !slices.Equal(got, want) {
			onlyIn := func(a, b []string) []string {
				return slices.DeleteFunc(slices.Clone(a), func(fact string) bool { return slices.Contains(b, fact) })
			}
			s.t.Fatalf("only with staging: %q\nonly with replay: %q", onlyIn(got, want), onlyIn(want, got))
		}
	}
}

func TestStagingEqualsReplay(t *testing.T) {
	var logs string
	for seed := range uint64(8) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			s := &simulation{t: t, random: rand.New(rand.NewPCG(seed, 0)), table: map[string]*simulatedRow{}, mixDimensions: seed%4 == 3}
			rolledBack := func(subxids []uint32) ([]uint32, error) {
				return slices.DeleteFunc(subxids, func(xid uint32) bool { return !slices.Contains(s.unannounced, xid) }), nil
			}
			s.staging, s.replay = newFollower(t, 1<<30, rolledBack), newFollower(t, 1<<30, rolledBack)
			for range 200 {
				if s.step(); s.random.IntN(8) == 0 {
					s.compare()
				}
			}
			s.compare()
			logs += s.staging.log.String()
		})
	}
	if adopted, mixed := strings.Count(logs, "indexed while it ran"), strings.Count(logs, "number of dimensions"); adopted < 100 || mixed == 0 {
		t.Errorf("%d stages were adopted, and %d were given up for their dimensions", adopted, mixed)
	}
}

// inserts returns the messages that insert some keys, with the given xid for a transaction in progress.
func inserts(xid string, from, to int) []string {
	layout := layoutMessage(0)
	messages := []string{layout[:1] + xid + layout[1:]}
	for key := from; key < to; key++ {
		messages = append(messages, "I"+xid+word(7)+"N"+tupleData(0, fmt.Sprint(key), "{1:1,2:1}/9", "0"))
	}
	return messages
}

// stageInserts streams and stages 4,000 inserts in transaction 9.
func (f *follower) stageInserts(t *testing.T) {
	t.Helper()
	f.mustFeed(t, slices.Concat([]string{startMessage}, inserts(word(9), 0, 4000), []string{"E"})...)
	if err := f.stage(4000); err != nil || f.canStage() {
		t.Fatal(err, f.canStage())
	}
}

func (f *follower) mustFeed(t *testing.T, messages ...string) {
	t.Helper()
	if err := feed(f.applier, messages...); err != nil {
		t.Fatal(err)
	}
	f.publish()
}

func (f *follower) want(t *testing.T, adopted, givenUp int, rows ...int64) {
	t.Helper()
	for i, w := range f.writers {
		if got, _ := w.Size(); got != rows[i] || w.Err() != nil {
			t.Errorf("column %d has %d rows, want %d: %v", i, got, rows[i], w.Err())
		}
	}
	if log := f.log.String(); strings.Count(log, "while it ran") != adopted || strings.Count(log, "after its commit") != givenUp {
		t.Errorf("want %d stages adopted and %d given up:\n%s", adopted, givenUp, log)
	}
}

func noRollbacks([]uint32) ([]uint32, error) { return nil, nil }

func TestStagesGiveWayToCommittedRows(t *testing.T) {
	roomy := newFollower(t, 1<<30, noRollbacks)
	roomy.stageInserts(t)
	roomy.mustFeed(t, endMessage)
	roomy.want(t, 2, 0, 4000, 4000)
	committed := roomy.budget.Limit - roomy.budget.Free()

	t.Run("a transaction that does not fit and aborts", func(t *testing.T) {
		f := newFollower(t, committed/4, noRollbacks)
		f.stageInserts(t)
		f.mustFeed(t, "A"+word(9)+word(9))
		f.want(t, 0, 0, 0, 0)
	})
	t.Run("a commit that needs the memory", func(t *testing.T) {
		f := newFollower(t, 3*committed, noRollbacks)
		f.stageInserts(t)
		f.mustFeed(t, slices.Concat([]string{beginMessage}, inserts("", 4000, 14000), []string{commitMessage})...)
		f.mustFeed(t, beginMessage, truncateMessage, commitMessage, endMessage)
		f.want(t, 0, 2, 4000, 4000)
	})
	t.Run("aborted transactions return their memory", func(t *testing.T) {
		f := newFollower(t, 3*committed, noRollbacks)
		for range 4 {
			f.stageInserts(t)
			f.mustFeed(t, "A"+word(9)+word(9))
		}
		f.stageInserts(t)
		f.mustFeed(t, endMessage)
		f.want(t, 2, 0, 4000, 4000)
	})
}

func TestColumnThatHasTheCommitIgnoresItsStage(t *testing.T) {
	f := newFollower(t, 1<<30, noRollbacks)
	f.writers[1].From = 1
	f.stageInserts(t)
	f.mustFeed(t, endMessage)
	f.want(t, 1, 0, 4000, 0)
}

func TestOnlyARollbackOfStagedChangesVoidsTheStages(t *testing.T) {
	for stagedRows, adopted := range []int{2, 0} {
		f := newFollower(t, 1<<30, noRollbacks)
		f.stageInserts(t)
		f.mustFeed(t, slices.Concat([]string{startMessage}, inserts(word(10), 4000, 4000+f.holdBack+stagedRows), []string{"E"})...)
		if err := f.stage(4000); err != nil {
			t.Fatal(err)
		}
		f.mustFeed(t, abortMessage, endMessage)
		f.want(t, adopted, 0, 4000, 4000)
	}
}

// The column is empty while the rows are staged, and then gets a row with other dimensions.
func TestStageWithOtherDimensionsIsGivenUp(t *testing.T) {
	f := newFollower(t, 1<<30, noRollbacks)
	f.stageInserts(t)
	f.mustFeed(t, beginMessage, layoutMessage(0), "I"+word(7)+"N"+tupleData(0, "-1", "{1:1}/8", "0"), commitMessage, endMessage)
	f.want(t, 0, 2, 4001, 4001)
	if facts := describe(t, f.writers[0], mvcc.Snapshot{Xmax: 10}); !slices.Contains(facts, "outliers has 4000") {
		t.Errorf("the staged rows are not outliers: %.200s", strings.Join(facts, ", "))
	}
}
