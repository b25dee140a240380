package test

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
)

// The first release wrote both of these: one with "pgsindi install --print", and the other as its --data-dir.
const firstInstall, firstCheckpoint = "testdata/install-v1.sql", "testdata/checkpoint-v1"

var recordWith = flag.String("record-checkpoint-with", "", "a released pgsindi, which writes "+firstCheckpoint+" anew; run no other test with it")

func fileText(t *testing.T, path string) string {
	content, err := os.ReadFile(path)
	must(t, err)
	return string(content)
}

// advanceCounters uses up OIDs and transaction ids until the next of each is the one that belongs to a step.
func (s *site) advanceCounters(step int) {
	s.admin.exec(fmt.Sprintf(`DO $$ DECLARE last int8; BEGIN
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
	content := fileText(t, path)
	_, body, _ := bytes.Cut([]byte(content), []byte("\n"))
	wantEqual(t, "the manifest with its checksum", content, fmt.Sprintf(header, crc32.ChecksumIEEE(body), body))
	var manifest map[string]any
	must(t, json.Unmarshal(body, &manifest))
	for name, value := range fields(manifest["slot"].(string)) {
		manifest[name] = value
	}
	body, err := json.Marshal(manifest)
	must(t, err)
	must(t, os.WriteFile(path, fmt.Appendf(nil, header, crc32.ChecksumIEEE(body), body), 0o600))
}

// The database is built with the same OIDs and transaction ids as when the checkpoint was
// written. So all that the checkpoint says of its indexes stays as it is, fingerprints included.
func TestFirstVersionCheckpointOpens(t *testing.T) {
	t.Parallel()
	// An automatic ANALYZE would take a transaction id.
	s := emptySite(t, ownServer(t, pgtest.Options{Settings: map[string]string{"autovacuum": "off"}})).linked()
	steps := append([]string{fileText(t, firstInstall)}, strings.Split(fileText(t, "testdata/checkpoint.sql"), "\n\n")...)
	for i, step := range steps {
		s.advanceCounters(i)
		s.direct.exec(step)
	}
	const afterLoad = `DELETE FROM docs WHERE id IN (96, 193); UPDATE docs SET embedding = '{"w": 500}' WHERE id = 3`
	if *recordWith != "" {
		s.recordCheckpoint(afterLoad)
		return
	}
	s.direct.exec(afterLoad)
	s.advanceCounters(len(steps) + 10) // past the checkpoint's snapshot

	d := &durable{site: s, dir: t.TempDir()}
	must(t, os.CopyFS(d.dir, os.DirFS(firstCheckpoint)))
	rewriteServer(t, d.dir, func(slot string) map[string]any {
		position := s.admin.number("SELECT lsn - '0/0' FROM pg_create_logical_replication_slot($1, 'pgoutput')", slot)
		return map[string]any{"system": s.admin.value("SELECT system_identifier FROM pg_control_system()"), "position": position, "unchanged": position}
	})
	d.direct.exec(`UPDATE docs SET id = 1000 WHERE id = 290; DELETE FROM pairs WHERE b = 69; DELETE FROM days WHERE day = '2020-01-21'`)
	c := d.start().searcher()
	for _, query := range []string{`{"w": 1}`, `{"w": -1}`, `{"5": 1, "rare 8": 2}`, `{"rare 7": 1}`} {
		c.finds("SELECT id FROM docs ORDER BY sparse_ip(embedding, $1), id LIMIT 10", query)
		c.finds("SELECT id FROM docs WHERE tenant = 'tenant 0' ORDER BY sparse_ip(embedding, $1) NULLS FIRST, id LIMIT 10", query)
	}
	c.finds("SELECT a, b FROM pairs ORDER BY embedding <#> '{1:1,999999:2}/1000000' LIMIT 5")
	c.finds(`SELECT day FROM days ORDER BY sparse_ip(embedding, '{"w": 1}') LIMIT 15`)
	rows := map[string]int64{}
	for _, index := range c.status() {
		rows[index.Relation] = *index.Rows
		wantEqual(t, "a rebuild of "+index.Relation, strings.Contains(index.Detail, "rebuil"), false)
	}
	wantEqual(t, "rows", fmt.Sprint(rows), "map[days:19 docs:292 pairs:69]")
	wantEqual(t, "reads of a table", d.link.copies.Load(), 0)
}

// recordCheckpoint has the released program load the site's indexes, follow a change, and stop.
func (s *site) recordCheckpoint(change string) {
	binary = *recordWith
	must(s.t, os.RemoveAll(firstCheckpoint))
	c := s.serve("--data-dir", firstCheckpoint).searcher()
	s.direct.exec(change)
	c.finds(topOfW)
	s.proxy.stop(syscall.SIGTERM)
}

func TestFirstVersionSchemaIsServed(t *testing.T) {
	t.Parallel()
	s := emptySite(t, cluster)
	s.direct.exec(fileText(t, firstInstall))
	c := s.docs(corpus.JSONB, 300).linked().serve().searcher()
	s.direct.exec(promote + "7")
	c.finds(topOfW)
	output, _ := s.doctor()
	wantMention(t, output, "version 1", "its key and publication are in order")

	rebuild := func(loads int) {
		// The end of a session has its statistics counted at once.
		migration := s.dialDirect(s.owner)
		migration.exec("SELECT sindi.rebuild_index('docs', 'embedding')")
		migration.close()
		pgtest.Eventually(t, "a rebuild", func() bool { return strings.Count(s.proxy.output.String(), `msg="index ready"`) >= loads })
		c.finds(topOfW)
	}
	rebuild(2)
	rebuild(3)

	// Today's install upgrades it in place.
	s.install()
	c.finds(topOfW)
	rebuild(4)
	s.direct.exec("SELECT sindi.create_index('docs', 'embedding')")
	wantEqual(t, "the options", s.direct.value("SELECT options FROM sindi.indexed_columns"), "{}")
}
