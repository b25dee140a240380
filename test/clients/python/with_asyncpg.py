"""Inserts and searches with asyncpg."""

import asyncio
import os

import asyncpg
from pgvector import SparseVector
from pgvector.asyncpg import register_vector


def _show(rows):
    for key, title in rows:
        print(f"{key}|{title}")


async def _main():
    conn = await asyncpg.connect(os.environ["DATABASE_URL"])
    await register_vector(conn)
    query = SparseVector({1: 3, 7: 2, 42: 1}, 300)

    insert = "INSERT INTO docs (tenant_id, title, embedding) VALUES ($1, $2, $3)"
    await conn.execute(insert, 3, "new", query)

    rows = await conn.fetch("SELECT id, title FROM docs ORDER BY embedding <#> $1 LIMIT 5", query)
    _show(rows)

    filtered = "SELECT id, title FROM docs WHERE tenant_id = $1 ORDER BY embedding <#> $2 LIMIT $3"
    for tenant in range(12):
        _show(await conn.fetch(filtered, tenant, query, 5))

    async with conn.transaction():
        search = await conn.prepare("SELECT id, title FROM docs ORDER BY embedding <#> $1 LIMIT 5")
        _show(await search.fetch(query))
    await conn.close()


asyncio.run(_main())
