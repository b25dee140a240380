package replication

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

func largestPiece(d *harness.Durable) (path string) {
	paths, _ := filepath.Glob(filepath.Join(d.Dir, "*.piece"))
	var most int64
	for _, p := range paths {
		if info, err := os.Stat(p); err == nil && info.Size() > most {
			path, most = p, info.Size()
		}
	}
	return path
}

func TestResumesWithoutReadingTheTable(t *testing.T) {
	d := harness.NewDurable(t)
	d.Expect(1, "max_slot_wal_keep_size is unlimited")
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		d.Proxy.Stop(signal)
		d.Write()
		d.Direct.Exec("DELETE FROM docs WHERE id = 200 + $1", int(signal))
		d.Start("--stream-timeout", "4s").Expect(0, "from=checkpoint")
	}
	for _, crash := range []bool{false, true} {
		d.Restart(crash, nil)
		d.Expect(0, "stream ended")
	}
	harness.WantEqual(t, "shutdowns that were not held up", strings.Count(d.PG.Log(), "database system is shut down"), 2)
	d.Link.Cut()
	d.Expect(0, "")
	d.Link.Silence()
	d.Proxy.Await("gone silent")
	d.Expect(0, "")

	// Creating a second index does not reload the first.
	d.Direct.Exec("CREATE TABLE t (id int PRIMARY KEY, v sparsevec); SELECT sindi.create_index('t', 'v')")
	d.Expect(1, "")
	d.Proxy.Stop(syscall.SIGTERM)
	d.Direct.Exec("ALTER TABLE t ALTER v TYPE sparsevec(9)")
	d.Start().Expect(1, "index=public.docs.embedding from=checkpoint")

	d.Proxy.Stop(syscall.SIGTERM)
	files, _ := filepath.Glob(filepath.Join(d.Dir, "*"))
	for _, path := range append(files, d.Dir) {
		if info, err := os.Stat(path); err != nil || info.Mode()&0o077 != 0 {
			t.Errorf("%s is not private: %v", path, err)
		}
	}
	d.Start().Direct.Exec("SELECT sindi.drop_index(relation, attribute) FROM sindi.indexed_columns")
	d.Direct.Until(harness.OurSlots, 0)
	harness.WantEqual(t, "a piece without an index", largestPiece(d), "")
}

func TestUnusableCheckpointGivesAFreshLoad(t *testing.T) {
	d := harness.NewDurable(t)
	d.Expect(1, "")
	manifest, earlier := filepath.Join(d.Dir, "checkpoint"), filepath.Join(t.TempDir(), "earlier")
	const slot = "(SELECT slot_name FROM pg_replication_slots)"
	for _, c := range []struct {
		spoil   func() error
		message string
	}{
		{func() error { return os.Truncate(manifest, 100) }, "checkpoint: it is damaged or cut short"},
		{func() error { return os.WriteFile(manifest, []byte("id,name\n"), 0o600) }, "not a pgsindi checkpoint"},
		{func() error { return os.WriteFile(manifest, []byte("pgsindi checkpoint 2 00000000\n"), 0o600) }, "format version 2"},
		{func() error { return os.Truncate(largestPiece(d), 1000) }, "it is damaged or cut short"},
		{func() error { return os.Remove(largestPiece(d)) }, "no such file"},
		{func() error { _, err := d.Admin.Try("SELECT pg_drop_replication_slot(" + slot + ")"); return err }, "is not in this database"},
		{func() error {
			name := d.Admin.Value(slot)
			_, err := d.Admin.Try("SELECT pg_drop_replication_slot($1), pg_create_logical_replication_slot($1, 'pgoutput')", name)
			return err
		}, "has moved on"},
		{func() error {
			err := harness.CopyTree(d.Dir, earlier)
			d.Start("--checkpoint-interval", "1s").Expect(0, "")
			d.Admin.Until("SELECT confirmed_flush_lsn >= $1 FROM pg_replication_slots", d.Admin.Value("SELECT pg_current_wal_flush_lsn()"))
			d.Proxy.Stop(syscall.SIGKILL)
			return errors.Join(err, harness.CopyTree(earlier, d.Dir))
		}, "has moved on"},
		{func() error { d.InvalidateSlots(); return nil }, "invalidated"},
		{func() error { d.PromoteStandby(); return nil }, "timeline"},
	} {
		d.Proxy.Stop(syscall.SIGTERM)
		d.Admin.Until("SELECT NOT active FROM pg_replication_slots")
		d.Write()
		harness.Must(t, c.spoil())
		d.Start().Expect(1, c.message)
	}

	d.Proxy.Stop(syscall.SIGTERM)
	other := &harness.Durable{Site: harness.EmptySite(t, harness.OwnServer(t, pgtest.Options{OwnIdentifier: true})).Install().Docs(corpus.JSONB, 300).Linked(), Dir: d.Dir}
	other.Start().Expect(1, "checkpoint cannot be used")
}

// A server that is restored from a copy of its files has the same identifier, timeline and slot, but a different history of writes.
func TestServerRestoredFromACopy(t *testing.T) {
	d := harness.NewDurable(t)
	d.Expect(1, "")
	d.Restart(false, func(dataDir string) error { return harness.CopyTree(dataDir, dataDir+".copy") })
	d.Direct.Exec("DELETE FROM docs WHERE id > 150")
	d.Searcher().Finds(harness.TopOfW)
	d.Proxy.Stop(syscall.SIGTERM)
	d.Restart(false, func(dataDir string) error { return harness.CopyTree(dataDir+".copy", dataDir) })
	d.Direct.Exec("CREATE TABLE other AS SELECT generate_series(1, 10000)")
	d.Start().Expect(1, "checkpoint cannot be used")
}

func TestSlotIsConfirmedAsFarAsTheCheckpoint(t *testing.T) {
	d := harness.NewDurable(t)
	const confirmed = "SELECT confirmed_flush_lsn >= $1 FROM pg_replication_slots"
	written := func(sql string) string {
		d.Direct.Exec(sql)
		return d.Direct.Value("SELECT pg_current_wal_flush_lsn()")
	}
	change := written(harness.Promote + "1")
	d.Admin.Until("SELECT write_lsn >= $1 AND flush_lsn IS NULL AND reply_time > now() - interval '1 s' FROM pg_stat_replication", change)
	d.Searcher().Finds(harness.TopOfW)
	harness.WantEqual(t, "confirmed without a checkpoint", d.Admin.Value(confirmed, change), "f")

	d.Proxy.Stop(syscall.SIGKILL)
	d.Start("--checkpoint-interval", "1s").Admin.Until(confirmed, change)
	pieces, _ := filepath.Glob(filepath.Join(d.Dir, "*.piece"))
	d.Admin.Until(confirmed, written("CREATE TABLE other AS SELECT generate_series(1, 10000)"))
	// A CHECKPOINT in Postgres logs the running transactions, after which the slot can release its WAL.
	busy := written("INSERT INTO other TABLE other")
	pgtest.Eventually(t, "the WAL to be let go", func() bool {
		d.Admin.Exec("CHECKPOINT")
		return d.Admin.Value("SELECT restart_lsn >= $1 FROM pg_replication_slots", busy) == "t"
	})
	after, _ := filepath.Glob(filepath.Join(d.Dir, "*.piece"))
	harness.WantEqual(t, "the pieces of a quiet table", fmt.Sprint(after), fmt.Sprint(pieces))
}

func TestFullDisk(t *testing.T) {
	d := harness.NewDurable(t)
	d.Expect(1, "")
	d.Proxy.Stop(syscall.SIGTERM)
	d.Start("--checkpoint-interval", "1s").Expect(0, "")
	// Each attempt to write a checkpoint removes its draft file, so the link to /dev/full has to be made again.
	fill := func() { _ = os.Symlink("/dev/full", filepath.Join(d.Dir, "checkpoint.draft")) }
	c := d.Searcher()
	pgtest.Eventually(t, "a checkpoint to fail", func() bool {
		fill()
		d.Write()
		return strings.Contains(c.Status()[0].Detail, "no space left on device")
	})
	d.Proxy.Await("cannot write a checkpoint")
	c.Finds(harness.TopOfW)
	d.Expect(0, "")
}

func TestProxiesShareNoFolderAndNoSlot(t *testing.T) {
	d := harness.NewDurable(t)
	output, err := harness.Run(nil, "serve", "--listen", "127.0.0.1:0", "--upstream", d.PG.URL(d.Replicator, d.Database), "--data-dir", d.Dir)
	harness.WantMention(t, fmt.Sprint(output, err), "another pgsindi is using", "exit status 1")

	copied := &harness.Durable{Site: new(*d.Site), Dir: filepath.Join(t.TempDir(), "copy")}
	harness.Must(t, harness.CopyTree(d.Dir, copied.Dir))
	c := copied.Start().DialProxy(d.Owner)
	c.AwaitFailed("a copy of the folder")
	d.Expect(1, "")
	harness.WantEqual(t, "the best row through the other proxy", c.Number(harness.BestOfW), d.Best)
}

func TestStopDuringTheFirstLoadLeavesNoSlot(t *testing.T) {
	s := harness.OwnSite(t, nil).Docs(corpus.JSONB, 300).Linked()
	reached, release := s.Link.StopAt("TO STDOUT")
	defer release()
	s.Serve("--data-dir", filepath.Join(t.TempDir(), "data"))
	<-reached
	harness.WantEqual(t, "slots during the load", s.Direct.Value(harness.OurSlots, 1), "t")
	s.Proxy.Stop(syscall.SIGTERM)
	harness.WantEqual(t, "slots", s.Direct.Number("SELECT count(*) FROM pg_replication_slots"), 0)
}
