// Command pgx inserts and searches with pgx, in the query mode that DATABASE_URL names.
package main

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/jackc/pgx/v5"
	"github.com/pgvector/pgvector-go"
	pgxvector "github.com/pgvector/pgvector-go/pgx"
)

func main() {
	ctx := context.Background()
	conn, err := pgx.Connect(ctx, os.Getenv("DATABASE_URL"))
	check(err)
	defer conn.Close(ctx)
	err = pgxvector.RegisterTypes(ctx, conn)
	check(err)
	query := pgvector.NewSparseVectorFromMap(map[int32]float32{1: 3, 7: 2, 42: 1}, 300)

	_, err = conn.Exec(ctx, "INSERT INTO docs (tenant_id, title, embedding) VALUES ($1, $2, $3)", 3, "new", query)
	check(err)

	rows, err := conn.Query(ctx, "SELECT id, title FROM docs ORDER BY embedding <#> $1 LIMIT 5", query)
	show(rows, err)

	for tenant := range 12 {
		show(conn.Query(ctx, "SELECT id, title FROM docs WHERE tenant_id = $1 ORDER BY embedding <#> $2 LIMIT $3", tenant, query, 5))
	}

	tx, err := conn.Begin(ctx)
	check(err)
	show(tx.Query(ctx, "SELECT id, title FROM docs ORDER BY embedding <#> $1 LIMIT 5", query))
	check(tx.Commit(ctx))
}

func show(rows pgx.Rows, err error) {
	check(err)
	var id int64
	var title string
	_, err = pgx.ForEachRow(rows, []any{&id, &title}, func() error {
		fmt.Printf("%d|%s\n", id, title)
		return nil
	})
	check(err)
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
