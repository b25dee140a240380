// Command pq inserts and searches with database/sql and lib/pq.
package main

import (
	"database/sql"
	"fmt"
	"log"
	"os"

	_ "github.com/lib/pq"
	"github.com/pgvector/pgvector-go"
)

func main() {
	db, err := sql.Open("postgres", os.Getenv("DATABASE_URL"))
	check(err)
	defer db.Close()
	query := pgvector.NewSparseVectorFromMap(map[int32]float32{1: 3, 7: 2, 42: 1}, 300)

	_, err = db.Exec("INSERT INTO docs (tenant_id, title, embedding) VALUES ($1, $2, $3)", 3, "new", query)
	check(err)

	rows, err := db.Query("SELECT id, title FROM docs ORDER BY embedding <#> $1 LIMIT 5", query)
	show(rows, err)

	filtered, err := db.Prepare("SELECT id, title FROM docs WHERE tenant_id = $1 ORDER BY embedding <#> $2 LIMIT $3")
	check(err)
	for tenant := range 12 {
		show(filtered.Query(tenant, query, 5))
	}
	check(filtered.Close())

	tx, err := db.Begin()
	check(err)
	show(tx.Query("SELECT id, title FROM docs ORDER BY embedding <#> $1 LIMIT 5", query))
	check(tx.Commit())
}

func show(rows *sql.Rows, err error) {
	check(err)
	defer rows.Close()
	for rows.Next() {
		var id int64
		var title string
		check(rows.Scan(&id, &title))
		fmt.Printf("%d|%s\n", id, title)
	}
	check(rows.Err())
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
