// Inserts and searches with Drizzle, over node-postgres.
import { eq, innerProduct } from 'drizzle-orm';
import { drizzle } from 'drizzle-orm/node-postgres';
import { bigint, integer, pgTable, sparsevec, text } from 'drizzle-orm/pg-core';
import pgvector, { SparseVector } from 'pgvector';

const docs = pgTable('docs', {
  id: bigint('id', { mode: 'number' }).primaryKey().generatedByDefaultAsIdentity(),
  tenantId: integer('tenant_id'),
  title: text('title'),
  embedding: sparsevec('embedding', { dimensions: 300 }),
});

const show = (rows) => rows.forEach(({ id, title }) => console.log(`${id}|${title}`));

const db = drizzle(process.env.DATABASE_URL);
const query = pgvector.toSql(new SparseVector({ 1: 3, 7: 2, 42: 1 }, 300));

await db.insert(docs).values({ tenantId: 3, title: 'new', embedding: query });

const rows = await db.select().from(docs).orderBy(innerProduct(docs.embedding, query)).limit(5);
show(rows);

const scored = { id: docs.id, title: docs.title, distance: innerProduct(docs.embedding, query) };
for (let tenant = 0; tenant < 12; tenant++) {
  show(await db.select(scored).from(docs).where(eq(docs.tenantId, tenant)).orderBy((row) => row.distance).limit(5));
}

await db.transaction(async (tx) => {
  show(await tx.select().from(docs).orderBy(innerProduct(docs.embedding, query)).limit(5));
});
await db.$client.end();
