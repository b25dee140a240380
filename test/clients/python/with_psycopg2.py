"""Inserts and searches with psycopg 2, which writes parameters into the statement."""

import os

import psycopg2
from pgvector import SparseVector
from pgvector.psycopg2 import register_vector


def _show(rows):
    for key, title in rows:
        print(f"{key}|{title}")


conn = psycopg2.connect(os.environ["DATABASE_URL"])
conn.autocommit = True
register_vector(conn)
cur = conn.cursor()
query = SparseVector({1: 3, 7: 2, 42: 1}, 300)

cur.execute("INSERT INTO docs (tenant_id, title, embedding) VALUES (%s, %s, %s)", (3, "new", query))

cur.execute("SELECT id, title FROM docs ORDER BY embedding <#> %s LIMIT 5", (query,))
_show(cur)

filtered = "SELECT id, title FROM docs WHERE tenant_id = %s ORDER BY embedding <#> %s LIMIT %s"
for tenant in range(12):
    cur.execute(filtered, (tenant, query, 5))
    _show(cur)

conn.autocommit = False
with conn:
    cur.execute("SELECT id, title FROM docs ORDER BY embedding <#> %s LIMIT 5", (query,))
    _show(cur)
conn.close()
