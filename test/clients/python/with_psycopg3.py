"""Inserts and searches with psycopg 3, which prepares a statement after five runs."""

import os

import psycopg
from pgvector import SparseVector
from pgvector.psycopg import register_vector


def _show(rows):
    for key, title in rows:
        print(f"{key}|{title}")


with psycopg.connect(os.environ["DATABASE_URL"], autocommit=True) as conn:
    register_vector(conn)
    query = SparseVector({1: 3, 7: 2, 42: 1}, 300)

    insert = "INSERT INTO docs (tenant_id, title, embedding) VALUES (%s, %s, %s)"
    conn.execute(insert, (3, "new", query))

    rows = conn.execute("SELECT id, title FROM docs ORDER BY embedding <#> %s LIMIT 5", (query,))
    _show(rows)

    filtered = "SELECT id, title FROM docs WHERE tenant_id = %s ORDER BY embedding <#> %s LIMIT %s"
    for tenant in range(12):
        _show(conn.execute(filtered, (tenant, query, 5)))

    with conn.transaction():
        search = "SELECT id, title FROM docs ORDER BY embedding <#> %s LIMIT 5"
        _show(conn.execute(search, (query,), binary=True))
