package replication

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/corpus"
	"github.com/pgsindi/pgsindi/internal/pgtest"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

var recordWith = flag.String("record-checkpoint-with", "", "a released pgsindi, which writes the checkpoints in testdata anew; run no other tests with it")

// advanceCounters uses up OIDs and transaction ids until the next of each is the one that belongs to a step.
func advanceCounters(s *harness.Site, step int) {
	s.Admin.Exec(fmt.Sprintf(`DO $$ DECLARE last int8; BEGIN
		LOOP last := lo_create(0); PERFORM lo_unlink(last::oid); EXIT WHEN last >= %[1]d - 1; END LOOP;
		ASSERT last = %[1]d - 1, 'the server is past this OID';
		LOOP COMMIT; last := pg_current_xact_id()::text; EXIT WHEN last >= %[2]d - 1; END LOOP;
		ASSERT last = %[2]d - 1, 'the server is past this transaction id';
		END $$`, 19000+200*step, 1000+10*step))
}

// rewriteServer changes those fields of a checkpoint's manifest that no other server can match.
func rewriteServer(t *testing.T, dir string, fields func(slot string) map[string]any) {
	path := filepath.Join(dir, "checkpoint")
	const header = "pgsindi checkpoint 1 %08x\n%s"
	content := harness.FileText(t, path)
	_, body, _ := bytes.Cut([]byte(content), []byte("\n"))
	harness.WantEqual(t, "the manifest with its checksum", content, fmt.Sprintf(header, crc32.ChecksumIEEE(body), body))
	var manifest map[string]any
	harness.Must(t, json.Unmarshal(body, &manifest))
	for name, value := range fields(manifest["slot"].(string)) {
		manifest[name] = value
	}
	body, err := json.Marshal(manifest)
	harness.Must(t, err)
	harness.Must(t, os.WriteFile(path, fmt.Appendf(nil, header, crc32.ChecksumIEEE(body), body), 0o600))
}

// siteOfFirstCheckpoint returns a site whose data directory is a copy of one that the first release wrote. That
// release had loaded the tables that the steps make, and had then followed afterLoad. It returns nil after recording.
//
// The database is built with the same OIDs and transaction ids as when the checkpoint was
// written. So all that the checkpoint says of its indexes stays as it is, fingerprints included.
func siteOfFirstCheckpoint(t *testing.T, recorded string, steps []string, afterLoad, search string) *harness.Durable {
	// An automatic ANALYZE would take a transaction id.
	s := harness.EmptySite(t, harness.OwnServer(t, pgtest.Options{Settings: map[string]string{"autovacuum": "off"}})).Linked()
	steps = append([]string{harness.FileText(t, harness.FirstInstall)}, steps...)
	for i, step := range steps {
		advanceCounters(s, i)
		s.Direct.Exec(step)
	}
	if *recordWith != "" {
		recordCheckpoint(s, recorded, afterLoad, search)
		return nil
	}
	s.Direct.Exec(afterLoad)
	advanceCounters(s, len(steps)+10) // past the checkpoint's snapshot

	d := &harness.Durable{Site: s, Dir: t.TempDir()}
	harness.Must(t, os.CopyFS(d.Dir, os.DirFS(recorded)))
	rewriteServer(t, d.Dir, func(slot string) map[string]any {
		position := s.Admin.Number("SELECT lsn - '0/0' FROM pg_create_logical_replication_slot($1, 'pgoutput')", slot)
		return map[string]any{"system": s.Admin.Value("SELECT system_identifier FROM pg_control_system()"), "position": position, "unchanged": position}
	})
	return d
}

func TestFirstVersionCheckpointOpens(t *testing.T) {
	t.Parallel()
	steps := strings.Split(harness.FileText(t, "../testdata/checkpoint.sql"), "\n\n")
	const afterLoad = `DELETE FROM docs WHERE id IN (96, 193); UPDATE docs SET embedding = '{"w": 500}' WHERE id = 3`
	d := siteOfFirstCheckpoint(t, harness.FirstCheckpoint, steps, afterLoad, harness.TopOfW)
	if d == nil {
		return
	}
	d.Direct.Exec(`UPDATE docs SET id = 1000 WHERE id = 290; DELETE FROM pairs WHERE b = 69; DELETE FROM days WHERE day = '2020-01-21'`)
	c := d.Start().Searcher()
	for _, query := range []string{`{"w": 1}`, `{"w": -1}`, `{"5": 1, "rare 8": 2}`, `{"rare 7": 1}`} {
		c.Finds("SELECT id FROM docs ORDER BY sparse_ip(embedding, $1), id LIMIT 10", query)
		c.Finds("SELECT id FROM docs WHERE tenant = 'tenant 0' ORDER BY sparse_ip(embedding, $1) NULLS FIRST, id LIMIT 10", query)
	}
	c.Finds("SELECT a, b FROM pairs ORDER BY embedding <#> '{1:1,999999:2}/1000000' LIMIT 5")
	c.Finds(`SELECT day FROM days ORDER BY sparse_ip(embedding, '{"w": 1}') LIMIT 15`)
	rows := map[string]int64{}
	for _, index := range c.Status() {
		rows[index.Relation] = *index.Rows
		harness.WantEqual(t, "a rebuild of "+index.Relation, strings.Contains(index.Detail, "rebuil"), false)
	}
	harness.WantEqual(t, "rows", fmt.Sprint(rows), "map[days:19 docs:292 pairs:69]")
	harness.WantEqual(t, "reads of a table", d.Link.Copies.Load(), 0)
}

// recordCheckpoint has the released program load the site's indexes, follow a change, and stop.
func recordCheckpoint(s *harness.Site, dir, change, search string) {
	harness.Binary = *recordWith
	harness.Must(s.T, os.RemoveAll(dir))
	c := s.Serve("--data-dir", dir).Searcher()
	s.Direct.Exec(change)
	c.Finds(search)
	s.Proxy.Stop(syscall.SIGTERM)
}

func TestFirstVersionSchemaIsServed(t *testing.T) {
	t.Parallel()
	s := harness.EmptySite(t, harness.Cluster)
	s.Direct.Exec(harness.FileText(t, harness.FirstInstall))
	c := s.Docs(corpus.JSONB, 300).Linked().Serve().Searcher()
	s.Direct.Exec(harness.Promote + "7")
	c.Finds(harness.TopOfW)
	output, _ := s.Doctor()
	harness.WantMention(t, output, "version 1", "its key and publication are in order")

	rebuild := func(loads int) {
		// The end of a session has its statistics counted at once.
		migration := s.DialDirect(s.Owner)
		migration.Exec("SELECT sindi.rebuild_index('docs', 'embedding')")
		migration.Close()
		pgtest.Eventually(t, "a rebuild", func() bool { return strings.Count(s.Proxy.Output.String(), `msg="index ready"`) >= loads })
		c.Finds(harness.TopOfW)
	}
	rebuild(2)
	rebuild(3)

	// Today's install upgrades it in place.
	s.Install()
	c.Finds(harness.TopOfW)
	rebuild(4)
	s.Direct.Exec("SELECT sindi.create_index('docs', 'embedding')")
	harness.WantEqual(t, "the options", s.Direct.Value("SELECT options FROM sindi.indexed_columns"), "{}")
}
