// Inserts and searches with node-postgres.
import pg from 'pg';
import { SparseVector } from 'pgvector';
import pgvector from 'pgvector/pg';

const show = (rows) => rows.forEach(({ id, title }) => console.log(`${id}|${title}`));

const client = new pg.Client({ connectionString: process.env.DATABASE_URL });
await client.connect();
await pgvector.registerTypes(client);
const query = pgvector.toSql(new SparseVector({ 1: 3, 7: 2, 42: 1 }, 300));

await client.query('INSERT INTO docs (tenant_id, title, embedding) VALUES ($1, $2, $3)', [3, 'new', query]);

const { rows } = await client.query('SELECT * FROM docs ORDER BY embedding <#> $1 LIMIT 5', [query]);
show(rows);

const text = 'SELECT * FROM docs WHERE tenant_id = $1 ORDER BY embedding <#> $2 LIMIT $3';
for (let tenant = 0; tenant < 12; tenant++) {
  show((await client.query({ name: 'filtered', text, values: [tenant, query, 5] })).rows);
}

await client.query('BEGIN');
show((await client.query('SELECT * FROM docs ORDER BY embedding <#> $1 LIMIT 5', [query])).rows);
await client.query('COMMIT');
await client.end();
