// Inserts and searches with Prisma Client, over its driver adapter for node-postgres.
import { PrismaPg } from '@prisma/adapter-pg';
import { PrismaClient } from '@prisma/client';
import pgvector, { SparseVector } from 'pgvector';

const show = (rows) => rows.forEach(({ id, title }) => console.log(`${id}|${title}`));

const prisma = new PrismaClient({ adapter: new PrismaPg({ connectionString: process.env.DATABASE_URL }) });
const query = pgvector.toSql(new SparseVector({ 1: 3, 7: 2, 42: 1 }, 300));

await prisma.$executeRaw`INSERT INTO docs (tenant_id, title, embedding) VALUES (${3}, ${'new'}, ${query}::sparsevec)`;

const rows = await prisma.$queryRaw`SELECT id, title FROM docs ORDER BY embedding <#> ${query}::sparsevec LIMIT 5`;
show(rows);

for (let tenant = 0; tenant < 12; tenant++) {
  show(await prisma.$queryRaw`
    SELECT id, title FROM docs WHERE tenant_id = ${tenant} ORDER BY embedding <#> ${query}::sparsevec LIMIT ${5}`);
}

await prisma.$transaction(async (tx) => {
  show(await tx.$queryRaw`SELECT id, title FROM docs ORDER BY embedding <#> ${query}::sparsevec LIMIT 5`);
});
await prisma.$disconnect();
