package harness

import (
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/corpus"
)

// Tenants makes and indexes a table docs with a partition for each tenant.
func (s *Site) Tenants(partitions, rowsEach int) *Site {
	s.Direct.Exec("CREATE TABLE docs (tenant int, id int, title text, embedding sparsevec, PRIMARY KEY (tenant, id)) PARTITION BY LIST (tenant)")
	for tenant := range partitions {
		s.Direct.Exec(fmt.Sprintf("CREATE TABLE docs_%[1]d PARTITION OF docs FOR VALUES IN (%[1]d)", tenant))
	}
	s.Direct.Exec(`INSERT INTO docs SELECT t, n, 'title ' || n % 3, format('{1:%s,%s:1}/300', n, 2 + n % 200)::sparsevec
		FROM generate_series(0, $1::int - 1) t, generate_series(1, $2::int) n`, partitions, rowsEach)
	s.Direct.Exec("ANALYZE docs; SELECT sindi.create_index('docs', 'embedding')")
	return s
}

// Partitioned makes and indexes a table docs with two levels of partitions, one of which has its columns in another order.
func (s *Site) Partitioned() *Site {
	s.Direct.Exec(`CREATE TABLE docs (id int PRIMARY KEY, tenant_id int, embedding jsonb) PARTITION BY RANGE (id);
		CREATE TABLE low (embedding jsonb, tenant_id int, id int NOT NULL);
		ALTER TABLE docs ATTACH PARTITION low FOR VALUES FROM (0) TO (200);
		CREATE TABLE high PARTITION OF docs FOR VALUES FROM (200) TO (1000) PARTITION BY HASH (id);
		CREATE TABLE high0 PARTITION OF high FOR VALUES WITH (MODULUS 2, REMAINDER 0);
		CREATE TABLE high1 PARTITION OF high FOR VALUES WITH (MODULUS 2, REMAINDER 1);
		INSERT INTO docs SELECT n, n % 20, jsonb_build_object('w', n % 211) FROM generate_series(1, 600) n;
		SELECT sindi.create_index('docs', 'embedding', '{"filter_columns": ["tenant_id"]}')`)
	return s
}

// ShowRow makes a function that raises a notice, and an error too if fails is true. Because of its
// cost, Postgres calls it only for the rows up to the end of the page.
const ShowRow = `CREATE FUNCTION show_row(id int8, fails bool) RETURNS int8 STABLE COST 1000 LANGUAGE plpgsql
	AS $$BEGIN RAISE NOTICE 'row %', id; ASSERT NOT fails; RETURN id; END$$`

// OurSlots selects whether the session's database has exactly $1 replication slots.
const OurSlots = "SELECT count(*) = $1 FROM pg_replication_slots WHERE database = current_database()"

// Docs makes and indexes the table docs. Every fiftieth row has no vector.
func (s *Site) Docs(kind corpus.Type, rows int) *Site {
	s.T.Helper()
	source, embeddings := NewVectors(kind, 1), make([]string, rows)
	for i := range embeddings {
		embeddings[i] = source.Next(15)
	}
	s.Direct.Exec("CREATE TABLE docs (id bigint PRIMARY KEY, tenant_id int, title text, tags text[], embedding " + string(kind) + ")")
	s.Direct.Exec(`INSERT INTO docs SELECT n, n % 20, 'title ' || n, ARRAY['t' || n % 7], CASE WHEN n % 50 > 0 THEN v::`+string(kind)+` END
		FROM unnest($1::text[]) WITH ORDINALITY AS e (v, n)`, embeddings)
	s.Direct.Exec("ANALYZE docs; SELECT sindi.create_index('docs', 'embedding')")
	return s
}

// Top is the plain search of docs for the vector $1. It breaks ties by id, so that only one result is right.
const Top = "SELECT id, sparse_ip(embedding, $1) FROM docs ORDER BY sparse_ip(embedding, $1), id LIMIT 10"

// Postgres spills a transaction to disk when logical_decoding_work_mem fills up in the middle of a TOASTed
// value, and streams it once the row is complete. If a subtransaction has spilled more than the 4,096 changes
// that Postgres reads back at a time, and is then rolled back, no Stream Abort comes.
const (
	// LongText has more than 4,096 TOAST chunks.
	LongText = "repeat('x', 8300000)"
	// Spilled, followed by a list of ids, makes those rows the best ones, in a transaction that spills.
	Spilled = `UPDATE docs SET title = repeat('x', 100000), embedding = jsonb_build_object('w', 5000 + id) WHERE id IN `
	// Emptied takes away the weight of one of the best rows, in a way that loses the Stream Abort.
	Emptied = "UPDATE docs SET title = " + LongText + ", embedding = '{}' WHERE id = 299"

	WeighByID = "UPDATE docs SET embedding = jsonb_build_object('w', id), title = ''"
	TwentyOfW = `SELECT id FROM docs ORDER BY sparse_ip(embedding, '{"w": 1}'), id LIMIT 20`
)

// Many tests search for the token w, which no row of docs has at first. Promote, followed by an id,
// gives that row the token with the id as its weight. So the highest id that was promoted is the best row.
const (
	VectorW = `{"w": 1}`
	TopOfW  = `SELECT id FROM docs ORDER BY sparse_ip(embedding, '{"w": 1}'), id LIMIT 3`
	BestOfW = `SELECT id FROM docs ORDER BY sparse_ip(embedding, '{"w": 1}') LIMIT 1`
	Promote = `UPDATE docs SET embedding = jsonb_build_object('w', id) WHERE id = `
	Simple  = pgx.QueryExecModeSimpleProtocol
)
