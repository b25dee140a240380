package consistency

import (
	"context"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/pgsindi/pgsindi/internal/pgtest"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

var chaosTime = flag.Duration("chaos", 0, "for how long TestChaos goes on, after each event has happened once")

// A chaos keeps writers and searchers at work on two tables, while migrations change the tables
// and faults strike Postgres and the proxy.
type chaos struct {
	*harness.Site
	dir     string
	address atomic.Pointer[string] // the proxy's
	// exact has the searches at recall 1 in a transaction block. usual has those at the default
	// recall outside of one, where the rewritten statement can carry the client's Sync.
	exact, usual    chaosCounts
	firstDifference atomic.Pointer[string]
}

// chaosCounts counts the searches of one kind.
type chaosCounts struct {
	answered [len(chaosTables)]atomic.Int64
	// fallbacks counts the searches that Postgres answered, and differences those whose rows were not the oracle's.
	fallbacks, differences atomic.Int64
}

func (n *chaosCounts) allAnswered() int64 { return n.answered[0].Load() + n.answered[1].Load() }

const chaosRows = 400

// Each table's vector is SQL, for a seed s and a weight w. Its reserved vector has a term that no seed gives.
var chaosTables = [...]struct{ name, kind, vector, reserved string }{
	{"plain", "sparsevec", "format('{%s:%s,%s:%s}/41', 1 + s % 20, w, 21 + s / 20 % 20, 0.3 - w / 2)::sparsevec", "{41:%d}/41"},
	{"parted", "jsonb", "jsonb_build_object(1 + s % 20, w, 21 + s / 20 % 20, 0.3 - w / 2)", `{"41": %d}`},
}

const createPlain = `CREATE TABLE plain (id int PRIMARY KEY, tenant int NOT NULL, pad text, v sparsevec);
	ALTER TABLE plain ALTER pad SET STORAGE EXTERNAL; SELECT sindi.create_index('plain', 'v', '{"filter_columns": ["tenant"]}');`

func newChaos(t *testing.T, flags ...string) *chaos {
	settings := map[string]string{
		"max_prepared_transactions": "4", "max_replication_slots": "3", "deadlock_timeout": "100ms", "logical_decoding_work_mem": "64kB",
	}
	c := &chaos{Site: harness.OwnSite(t, settings).Linked(), dir: filepath.Join(t.TempDir(), "data")}
	c.Direct.Exec(createPlain + `CREATE TABLE other (n int);
		CREATE TABLE parted (id int PRIMARY KEY, tenant int NOT NULL, pad text, v jsonb) PARTITION BY HASH (id);
		CREATE TABLE part0 PARTITION OF parted FOR VALUES WITH (MODULUS 2, REMAINDER 0);
		CREATE TABLE part1 PARTITION OF parted FOR VALUES WITH (MODULUS 2, REMAINDER 1);
		SELECT sindi.create_index('parted', 'v')`)
	for _, table := range chaosTables {
		// The proxy does not recognize the function oracle as a score, so Postgres alone answers with it.
		c.Direct.Exec(fmt.Sprintf(`CREATE FUNCTION %[1]s_of(s int, w float8) RETURNS %[2]s IMMUTABLE RETURN %[3]s;
			CREATE FUNCTION oracle(a %[2]s, b %[2]s) RETURNS float8 IMMUTABLE RETURN sparse_ip(a, b);
			INSERT INTO %[1]s SELECT n, n %% 5, NULL, %[1]s_of(n * 7, n / 500.0) FROM generate_series(1, %[4]d) n`,
			table.name, table.kind, table.vector, chaosRows))
	}
	c.start(flags...)
	return c
}

func (c *chaos) start(flags ...string) {
	c.Serve(append([]string{"--stream-timeout", "3s", "--checkpoint-interval", "1s", "--wait-timeout", "2s"}, flags...)...)
	c.address.Store(new(c.ProxyURL(c.Owner)))
}

// work starts the writers and the searchers.
func (c *chaos) work(consistency string) (stop func()) {
	working, cancel := context.WithCancel(ctx)
	var workers sync.WaitGroup
	for i := range uint64(2) {
		writer := &chaosWorker{chaos: c, Rand: rand.New(rand.NewPCG(*harness.Seed, i)), name: fmt.Sprint("writer", i)}
		searcher := &chaosWorker{chaos: c, Rand: rand.New(rand.NewPCG(*harness.Seed, 10+i)), consistency: consistency}
		workers.Go(func() { writer.repeat(working, writer.write) })
		workers.Go(func() { searcher.repeat(working, searcher.search) })
	}
	searcher := &chaosWorker{chaos: c, Rand: rand.New(rand.NewPCG(*harness.Seed, 20)), consistency: consistency}
	workers.Go(func() { searcher.repeat(working, searcher.searchAsUsual) })
	stop = sync.OnceFunc(func() { cancel(); workers.Wait() })
	c.T.Cleanup(stop)
	return stop
}

// awaitAnswers waits until each index has answered some more searches.
func (c *chaos) awaitAnswers(after string) {
	c.T.Helper()
	for i := range chaosTables {
		exact, usual := &c.exact.answered[i], &c.usual.answered[i]
		exactGoal, usualGoal := exact.Load()+20, usual.Load()+5
		pgtest.Eventually(c.T, "answers after "+after, func() bool { return exact.Load() >= exactGoal && usual.Load() >= usualGoal })
	}
}

// migrate runs a migration until no deadlock with a writer is in its way.
func (c *chaos) migrate(sql string) {
	c.T.Helper()
	for {
		_, err := c.Direct.Conn.Exec(ctx, sql)
		if harness.SQLState(err) != "40P01" {
			harness.Must(c.T, err)
			return
		}
	}
}

// rollBackSpilled has Postgres stream a subtransaction from its spill files, and then rolls that back.
func (c *chaos) rollBackSpilled() {
	c.awaitAnswers("the event before a spill")
	writer := c.DialDirect(c.Owner)
	defer writer.Close()
	for {
		err := writer.Run("BEGIN; SAVEPOINT a; DELETE FROM plain WHERE id % 5 = 0; INSERT INTO plain VALUES (-2, 0, " + harness.LongText + ", NULL)")
		if harness.SQLState(err) != "40P01" {
			harness.Must(c.T, err)
			break
		}
		writer.Exec("ROLLBACK")
	}
	c.AwaitDecoding()
	writer.Exec("ROLLBACK TO a; COMMIT")
	c.awaitAnswers("a spill") // before another event reloads the table, which would hide a wrong index
}

func (c *chaos) events(r *rand.Rand) map[string]func() {
	restartProxy := func(signal syscall.Signal, whileStopped func()) func() {
		return func() {
			c.Proxy.Stop(signal)
			whileStopped()
			if r.IntN(5) > 0 {
				c.start("--data-dir", c.dir)
			} else {
				c.start()
			}
		}
	}
	events := map[string]func(){
		"a restart":   func() { c.Restart(false, nil) },
		"a crash":     func() { c.Restart(true, nil) },
		"a promotion": c.PromoteStandby,
		"a spill":     c.rollBackSpilled,
		"a cut":       c.Link.Cut,
		"silence":     c.Link.Silence,
		"a kill":      restartProxy(syscall.SIGKILL, func() {}),
		"a stop":      restartProxy(syscall.SIGTERM, func() {}),
		"kills in a row": restartProxy(syscall.SIGKILL, func() {
			for range 3 {
				c.start("--data-dir", c.dir)
				time.Sleep(time.Duration(r.IntN(150)) * time.Millisecond) // so that the kill comes at a random moment of the start
				c.Proxy.Stop(syscall.SIGKILL)
			}
		}),
		"a torn file": restartProxy(syscall.SIGKILL, func() {
			if files, _ := filepath.Glob(filepath.Join(c.dir, "*")); len(files) > 0 {
				harness.Must(c.T, os.Truncate(files[r.IntN(len(files))], r.Int64N(500)))
			}
		}),
		"invalidated slots": restartProxy(syscall.SIGKILL, c.InvalidateSlots),
		"dropped slots": func() {
			_, _ = c.Admin.Try("SELECT pg_terminate_backend(active_pid, 1000), pg_drop_replication_slot(slot_name) FROM pg_replication_slots")
		},
		"no free slot": func() {
			for range 3 {
				_, _ = c.Admin.Try("SELECT pg_create_physical_replication_slot('taken' || (random() * 1e9)::int)")
			}
			c.migrate("ALTER TABLE plain ALTER id TYPE int USING id + 0")
			time.Sleep(time.Duration(r.IntN(500)) * time.Millisecond) // so that the load finds no free slot
			c.Admin.Exec("SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE slot_name LIKE 'taken%'")
		},
	}
	for _, migration := range []string{
		"ALTER TABLE plain ADD more float8 DEFAULT random(); ALTER TABLE plain DROP more",
		"ALTER TABLE plain ALTER v TYPE sparsevec USING plain_of(abs(id) * 13, random())",
		"ALTER TABLE parted ADD w jsonb; UPDATE parted SET w = parted_of(id, random()); ALTER TABLE parted RENAME v TO x; " +
			"ALTER TABLE parted RENAME w TO v; SELECT sindi.drop_index('parted', 'x'), sindi.create_index('parted', 'v'); ALTER TABLE parted DROP x",
		"ALTER TABLE plain RENAME TO old; ALTER INDEX plain_pkey RENAME TO old_pkey; " + createPlain + "INSERT INTO plain TABLE old; DROP TABLE old",
		"ALTER TABLE plain DROP CONSTRAINT plain_pkey, ADD PRIMARY KEY (id), REPLICA IDENTITY FULL",
		"LOCK plain; ALTER PUBLICATION pgsindi DROP TABLE plain; INSERT INTO plain VALUES (-1, 0, NULL, plain_of(1, 2)) ON CONFLICT DO NOTHING; " +
			"ALTER PUBLICATION pgsindi ADD TABLE plain",
		"ALTER TABLE parted DETACH PARTITION part1; UPDATE part1 SET v = parted_of(id * 3, random()); " +
			"ALTER TABLE parted ATTACH PARTITION part1 FOR VALUES WITH (MODULUS 2, REMAINDER 1)",
		"LOCK parted; TRUNCATE part0",
		"TRUNCATE plain; INSERT INTO plain SELECT n, n % 5, NULL, plain_of(n, random()) FROM generate_series(1, 300) n",
		"VACUUM FULL plain",
		"SELECT sindi.rebuild_index('plain', 'v')",
	} {
		events[migration] = func() { c.migrate(migration) }
	}
	return events
}

func TestChaos(t *testing.T) {
	c, r := newChaos(t), rand.New(rand.NewPCG(*harness.Seed, 99))
	c.Proxy.Stop(syscall.SIGTERM)
	c.start("--data-dir", c.dir)
	stop, events := c.work("strong"), c.events(r)
	names, happened := slices.Sorted(maps.Keys(events)), 0
	for deadline := time.Now().Add(*chaosTime); happened == 0 || time.Now().Before(deadline); {
		for _, i := range r.Perm(len(names)) {
			events[names[i]]()
			// Some events strike before the proxy has recovered from the previous one.
			if happened++; r.IntN(4) > 0 {
				c.awaitAnswers(names[i])
			}
			if difference := c.firstDifference.Load(); difference != nil {
				t.Fatalf("seed %d, after %s: %s", *harness.Seed, names[i], *difference)
			}
		}
	}
	c.awaitAnswers("all events")
	stop()
	for kind, counts := range map[string]*chaosCounts{"exact": &c.exact, "usual": &c.usual} {
		answered, fallbacks := counts.allAnswered(), counts.fallbacks.Load()
		t.Logf("%d events; the indexes answered %d %s searches, and Postgres %d", happened, answered, kind, fallbacks)
		if counts.differences.Load() > 0 || answered <= fallbacks {
			t.Errorf("seed %d: %d differences among the %s searches, or too few answers", *harness.Seed, counts.differences.Load(), kind)
		}
	}
	// A session's first search of each shape cannot take the short cut, and every fault ends the sessions.
	paths := c.Link.Paths()
	t.Logf("paths: %+v", paths)
	if int64(paths.ShortCut) < c.usual.allAnswered()/3 || int64(paths.Ordinary) < c.exact.allAnswered()/2 {
		t.Errorf("seed %d: too few searches took one of the paths", *harness.Seed)
	}
}

// With sindi.consistency = eventual the same searches return stale rows. This shows that TestChaos would notice them.
func TestChaosNoticesAStaleSearch(t *testing.T) {
	c := newChaos(t)
	c.work("eventual")
	c.awaitAnswers("the start")
	defer c.Link.Hold()() // The stream is seldom late enough by itself.
	pgtest.Eventually(t, "a difference on each path", func() bool { return c.exact.differences.Load() > 0 && c.usual.differences.Load() > 0 })
}
