package test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
)

// A durable site's proxy has a data directory.
type durable struct {
	*site
	dir  string
	best int // the row that was last promoted
}

func newDurable(t *testing.T) *durable {
	d := &durable{site: ownSite(t, nil).docs(corpus.JSONB, 300).linked(), dir: filepath.Join(t.TempDir(), "data")}
	d.start().proxy.await("checkpoint written")
	return d
}

func (d *durable) start(flags ...string) *durable {
	d.serve(append([]string{"--data-dir", d.dir}, flags...)...)
	return d
}

// write commits a change that only an index which has it can find.
func (d *durable) write() {
	d.best++
	d.direct.exec(fmt.Sprint(promote, d.best))
}

// expect checks that the index is back, and how many times the table has been read since the last check.
func (d *durable) expect(reads int64, logged string) {
	d.t.Helper()
	d.write()
	c := d.dialProxy(d.owner)
	defer c.close()
	c.exec("SET sindi.fallback = error")
	pgtest.Eventually(d.t, "the index to answer", func() bool {
		rows, err := c.try(bestOfW)
		if err == nil {
			wantEqual(d.t, "the best row", rows[0], fmt.Sprint(d.best))
		}
		return err == nil
	})
	d.searcher().finds(`SELECT id FROM docs ORDER BY sparse_ip(embedding, '{"w": 1, "1": 1}'), id LIMIT 40`)
	wantEqual(d.t, "reads of the table", d.link.copies.Swap(0), reads)
	wantMention(d.t, d.proxy.output.String(), logged)
	d.direct.until(ourSlots, 1)
	// So that a checkpoint is there for the next step.
	slot := d.direct.value("SELECT slot_name FROM pg_replication_slots")
	pgtest.Eventually(d.t, "a checkpoint", func() bool {
		manifest, _ := os.ReadFile(filepath.Join(d.dir, "checkpoint"))
		return strings.Contains(string(manifest), slot)
	})
}

func (d *durable) largestPiece() (path string) {
	paths, _ := filepath.Glob(filepath.Join(d.dir, "*.piece"))
	var most int64
	for _, p := range paths {
		if info, err := os.Stat(p); err == nil && info.Size() > most {
			path, most = p, info.Size()
		}
	}
	return path
}

func copyTree(from, to string) error {
	return errors.Join(os.RemoveAll(to), exec.Command("cp", "-a", from, to).Run())
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestResumesWithoutReadingTheTable(t *testing.T) {
	d := newDurable(t)
	d.expect(1, "max_slot_wal_keep_size is unlimited")
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		d.proxy.stop(signal)
		d.write()
		d.direct.exec("DELETE FROM docs WHERE id = 200 + $1", int(signal))
		d.start("--stream-timeout", "4s").expect(0, "from=checkpoint")
	}
	for _, crash := range []bool{false, true} {
		d.restart(crash, nil)
		d.expect(0, "stream ended")
	}
	wantEqual(t, "shutdowns that were not held up", strings.Count(d.pg.Log(), "database system is shut down"), 2)
	d.link.cut()
	d.expect(0, "")
	d.link.silence()
	d.proxy.await("gone silent")
	d.expect(0, "")

	// A second index leaves the first one be.
	d.direct.exec("CREATE TABLE t (id int PRIMARY KEY, v sparsevec); SELECT sindi.create_index('t', 'v')")
	d.expect(1, "")
	d.proxy.stop(syscall.SIGTERM)
	d.direct.exec("ALTER TABLE t ALTER v TYPE sparsevec(9)")
	d.start().expect(1, "index=public.docs.embedding from=checkpoint")

	d.proxy.stop(syscall.SIGTERM)
	files, _ := filepath.Glob(filepath.Join(d.dir, "*"))
	for _, path := range append(files, d.dir) {
		if info, err := os.Stat(path); err != nil || info.Mode()&0o077 != 0 {
			t.Errorf("%s is not private: %v", path, err)
		}
	}
	d.start().direct.exec("SELECT sindi.drop_index(relation, attribute) FROM sindi.indexed_columns")
	d.direct.until(ourSlots, 0)
	wantEqual(t, "a piece without an index", d.largestPiece(), "")
}

func TestUnusableCheckpointGivesAFreshLoad(t *testing.T) {
	d := newDurable(t)
	d.expect(1, "")
	manifest, earlier := filepath.Join(d.dir, "checkpoint"), filepath.Join(t.TempDir(), "earlier")
	const slot = "(SELECT slot_name FROM pg_replication_slots)"
	for _, c := range []struct {
		spoil   func() error
		message string
	}{
		{func() error { return os.Truncate(manifest, 100) }, "checkpoint: it is damaged or cut short"},
		{func() error { return os.WriteFile(manifest, []byte("id,name\n"), 0o600) }, "not a pgsindi checkpoint"},
		{func() error { return os.WriteFile(manifest, []byte("pgsindi checkpoint 2 00000000\n"), 0o600) }, "format version 2"},
		{func() error { return os.Truncate(d.largestPiece(), 1000) }, "it is damaged or cut short"},
		{func() error { return os.Remove(d.largestPiece()) }, "no such file"},
		{func() error { _, err := d.admin.try("SELECT pg_drop_replication_slot(" + slot + ")"); return err }, "is not in this database"},
		{func() error {
			name := d.admin.value(slot)
			_, err := d.admin.try("SELECT pg_drop_replication_slot($1), pg_create_logical_replication_slot($1, 'pgoutput')", name)
			return err
		}, "has moved on"},
		{func() error {
			err := copyTree(d.dir, earlier)
			d.start("--checkpoint-interval", "1s").expect(0, "")
			d.admin.until("SELECT confirmed_flush_lsn >= $1 FROM pg_replication_slots", d.admin.value("SELECT pg_current_wal_flush_lsn()"))
			d.proxy.stop(syscall.SIGKILL)
			return errors.Join(err, copyTree(earlier, d.dir))
		}, "has moved on"},
		{func() error { d.invalidateSlots(); return nil }, "invalidated"},
		{func() error { d.promoteStandby(); return nil }, "timeline"},
	} {
		d.proxy.stop(syscall.SIGTERM)
		d.admin.until("SELECT NOT active FROM pg_replication_slots")
		d.write()
		must(t, c.spoil())
		d.start().expect(1, c.message)
	}

	d.proxy.stop(syscall.SIGTERM)
	other := &durable{site: emptySite(t, ownServer(t, pgtest.Options{})).install().docs(corpus.JSONB, 300).linked(), dir: d.dir}
	other.start().expect(1, "checkpoint cannot be used")
}

// invalidateSlots has Postgres remove the WAL of the slots that are behind.
func (s *site) invalidateSlots() {
	s.configure("max_slot_wal_keep_size", "0")
	for range 2 {
		s.admin.exec("SELECT pg_logical_emit_message(true, 'test', ''), pg_switch_wal(); CHECKPOINT")
	}
	s.configure("max_slot_wal_keep_size", "-1")
}

// promoteStandby has the server come back as a standby, and promotes that.
func (s *site) promoteStandby() {
	s.restart(false, func(dataDir string) error {
		signal := filepath.Join(dataDir, "standby.signal")
		return errors.Join(os.WriteFile(signal, nil, 0o666), os.Chmod(signal, 0o666))
	})
	s.admin.exec("SELECT pg_promote()")
}

// A server that is restored from a copy of its files has the same identifier, timeline and slot, but another past.
func TestServerRestoredFromACopy(t *testing.T) {
	d := newDurable(t)
	d.expect(1, "")
	d.restart(false, func(dataDir string) error { return copyTree(dataDir, dataDir+".copy") })
	d.direct.exec("DELETE FROM docs WHERE id > 150")
	d.searcher().finds(topOfW)
	d.proxy.stop(syscall.SIGTERM)
	d.restart(false, func(dataDir string) error { return copyTree(dataDir+".copy", dataDir) })
	d.direct.exec("CREATE TABLE other AS SELECT generate_series(1, 10000)")
	d.start().expect(1, "checkpoint cannot be used")
}

func TestSlotIsConfirmedAsFarAsTheCheckpoint(t *testing.T) {
	d := newDurable(t)
	const confirmed = "SELECT confirmed_flush_lsn >= $1 FROM pg_replication_slots"
	written := func(sql string) string {
		d.direct.exec(sql)
		return d.direct.value("SELECT pg_current_wal_flush_lsn()")
	}
	change := written(promote + "1")
	d.admin.until("SELECT write_lsn >= $1 AND flush_lsn IS NULL AND reply_time > now() - interval '1 s' FROM pg_stat_replication", change)
	d.searcher().finds(topOfW)
	wantEqual(t, "confirmed without a checkpoint", d.admin.value(confirmed, change), "f")

	d.proxy.stop(syscall.SIGKILL)
	d.start("--checkpoint-interval", "1s").admin.until(confirmed, change)
	pieces, _ := filepath.Glob(filepath.Join(d.dir, "*.piece"))
	d.admin.until(confirmed, written("CREATE TABLE other AS SELECT generate_series(1, 10000)"))
	// A checkpoint of Postgres's own notes the running transactions, which lets the slot's WAL go.
	busy := written("INSERT INTO other TABLE other")
	pgtest.Eventually(t, "the WAL to be let go", func() bool {
		d.admin.exec("CHECKPOINT")
		return d.admin.value("SELECT restart_lsn >= $1 FROM pg_replication_slots", busy) == "t"
	})
	after, _ := filepath.Glob(filepath.Join(d.dir, "*.piece"))
	wantEqual(t, "the pieces of a quiet table", fmt.Sprint(after), fmt.Sprint(pieces))
}

func TestFullDisk(t *testing.T) {
	d := newDurable(t)
	d.expect(1, "")
	d.proxy.stop(syscall.SIGTERM)
	d.start("--checkpoint-interval", "1s").expect(0, "")
	// Each attempt removes its draft.
	fill := func() { _ = os.Symlink("/dev/full", filepath.Join(d.dir, "checkpoint.draft")) }
	c := d.searcher()
	pgtest.Eventually(t, "a checkpoint to fail", func() bool {
		fill()
		d.write()
		return strings.Contains(c.status()[0].Detail, "no space left on device")
	})
	d.proxy.await("cannot write a checkpoint")
	c.finds(topOfW)
	d.expect(0, "")
}

func TestProxiesShareNoFolderAndNoSlot(t *testing.T) {
	d := newDurable(t)
	output, err := pgsindi(nil, "serve", "--listen", "127.0.0.1:0", "--upstream", d.pg.URL(d.replicator, d.database), "--data-dir", d.dir)
	wantMention(t, fmt.Sprint(output, err), "another pgsindi is using", "exit status 1")

	twin := &durable{site: new(*d.site), dir: filepath.Join(t.TempDir(), "copy")}
	must(t, copyTree(d.dir, twin.dir))
	c := twin.start().dialProxy(d.owner)
	c.awaitFailed("a copy of the folder")
	d.expect(1, "")
	wantEqual(t, "the best row through the other proxy", c.number(bestOfW), d.best)
}

func TestStopDuringTheFirstLoadLeavesNoSlot(t *testing.T) {
	s := ownSite(t, nil).docs(corpus.JSONB, 300).linked()
	reached, release := s.link.stopAt("TO STDOUT")
	defer release()
	s.serve("--data-dir", filepath.Join(t.TempDir(), "data"))
	<-reached
	wantEqual(t, "slots during the load", s.direct.value(ourSlots, 1), "t")
	s.proxy.stop(syscall.SIGTERM)
	wantEqual(t, "slots", s.direct.number("SELECT count(*) FROM pg_replication_slots"), 0)
}
