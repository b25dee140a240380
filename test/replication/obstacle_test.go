package replication

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pgsindi/pgsindi/internal/replica/catalog"
	"github.com/pgsindi/pgsindi/internal/schema"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

// The proxy may not call sindi.obstacle or sindi.attnum_of, and has copies of them. This keeps the copies true.
func TestProxyAgreesWithTheSchemasFunctions(t *testing.T) {
	s := harness.NewSite(t)
	const plain, parted = "CREATE TABLE t (id int PRIMARY KEY, v jsonb);", "CREATE TABLE t (id int PRIMARY KEY, v jsonb) PARTITION BY LIST (id);"
	const partition = parted + "CREATE TABLE p PARTITION OF t DEFAULT;"
	cases := []struct {
		since int // the version of Postgres
		setup string
	}{
		{14, plain},
		{14, partition},
		{14, "CREATE TABLE t (id int PRIMARY KEY, v sparsevec)"},
		{14, "CREATE VIEW t AS SELECT 1 AS id, '{}'::jsonb AS v"},
		{14, plain + "CREATE TABLE child () INHERITS (t)"},
		{14, "CREATE TABLE t (id int PRIMARY KEY, v vector(3))"},
		{14, "CREATE TABLE t (id int, v jsonb) PARTITION BY HASH (id)"},
		{14, "CREATE TABLE t (id int, v jsonb)"},
		{14, "CREATE TABLE t (id int PRIMARY KEY DEFERRABLE, v jsonb)"},
		{14, "CREATE TABLE t (id int PRIMARY KEY, v jsonb GENERATED ALWAYS AS ('{}') STORED)"},
		{14, "CREATE TABLE t (id int, v jsonb, g int GENERATED ALWAYS AS (id) STORED, PRIMARY KEY (id) INCLUDE (g))"},
		{14, partition + "UPDATE pg_inherits SET inhdetachpending = true WHERE inhrelid = 'p'::regclass"},
		{14, plain + "ALTER TABLE t SET UNLOGGED"},
		{14, partition + "ALTER TABLE p SET UNLOGGED"},
		{14, "CREATE ACCESS METHOD columnar TYPE TABLE HANDLER heap_tableam_handler; CREATE TABLE t (id int PRIMARY KEY, v jsonb) USING columnar"},
		{14, plain + "ALTER TABLE t REPLICA IDENTITY NOTHING"},
		{14, partition + "ALTER TABLE p ALTER v SET NOT NULL; CREATE UNIQUE INDEX u ON p (v); ALTER TABLE p REPLICA IDENTITY USING INDEX u"},
		{14, partition + "ALTER TABLE p REPLICA IDENTITY USING INDEX p_pkey"},
		{18, "CREATE TABLE t (id int4range, v jsonb, at daterange, PRIMARY KEY (id, at WITHOUT OVERLAPS))"},
		{18, "CREATE TABLE t (id int PRIMARY KEY, v jsonb GENERATED ALWAYS AS ('{}') VIRTUAL)"},
		{18, plain + "ALTER TABLE t ADD g int GENERATED ALWAYS AS (id) VIRTUAL, REPLICA IDENTITY FULL"},
		// The column that the rows below stand for has moved, been renamed or been dropped.
		{14, "CREATE TABLE t (id int PRIMARY KEY, w jsonb, v jsonb)"},
		{14, "CREATE TABLE t (id int PRIMARY KEY, w text, v jsonb)"},
		{14, "CREATE TABLE t (id int PRIMARY KEY, w jsonb)"},
		{14, "CREATE TABLE t (id int PRIMARY KEY, w text)"},
		{14, "CREATE TABLE t (v jsonb PRIMARY KEY)"},
		{14, plain + "ALTER TABLE t DROP v, ADD v jsonb"},
	}
	version := s.Admin.Number("SELECT current_setting('server_version_num')::int / 10000")
	var seen []string
	for _, c := range cases {
		if version < c.since {
			continue
		}
		// One row is as create_index wrote it, and the other as a restore leaves it.
		s.Admin.Exec("BEGIN;" + c.setup + `; INSERT INTO sindi.indexes (relation, created_oid, created_attnum, created_name, options)
			SELECT 't', created, 2, 'v', '{}' FROM unnest(ARRAY['t'::regclass::oid, 1]) created; SET LOCAL search_path = pg_catalog`)
		want := s.Admin.Rows(`SELECT attribute, coalesce(message || '. ' || hint, 'table public.t is not in publication pgsindi. Run sindi.create_index again.')
			FROM sindi.indexed_columns, sindi.obstacle(relation, attribute) ORDER BY id`)
		indexes, err := catalog.ReadIndexes(ctx, s.Admin.Conn)
		harness.Must(t, err)
		var got []string
		for _, index := range indexes.Definitions {
			got = append(got, index.Attribute+"|"+index.Problem)
		}
		if seen = append(seen, got...); !slices.Equal(got, want) {
			t.Errorf("%s:\n got %q\nwant %q", c.setup, got, want)
		}
		lost, err := catalog.ReadLostColumns(ctx, s.Admin.Conn)
		harness.Must(t, err)
		harness.WantEqual(t, c.setup+": lost columns", len(lost), 2-len(want))
		s.Admin.Exec("ROLLBACK")
	}

	// An obstacle that is added to the schema needs a case above. A missing column is found before the proxy's check runs.
	messages := regexp.MustCompile(`message := format\('([^']*)'`).FindAllStringSubmatch(schema.Script(""), -1)
	harness.WantEqual(t, "some messages were found in the script", len(messages) > 10, true)
	for _, message := range messages {
		pattern := regexp.MustCompile(strings.ReplaceAll(regexp.QuoteMeta(message[1]), "%s", ".*"))
		tooNew := version < 18 && regexp.MustCompile("OVERLAPS|virtual").MatchString(message[1])
		if !tooNew && !strings.Contains(message[1], "has no column") && !slices.ContainsFunc(seen, pattern.MatchString) {
			t.Errorf("no case has the obstacle %q", message[1])
		}
	}
}
