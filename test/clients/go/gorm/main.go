// Command gorm inserts and searches with GORM.
package main

import (
	"fmt"
	"log"
	"os"

	"github.com/pgvector/pgvector-go"
	"gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/clause"
	"gorm.io/gorm/logger"
)

// A Doc is a row of docs.
type Doc struct {
	ID        int64
	TenantID  int32
	Title     string
	Embedding pgvector.SparseVector `gorm:"type:sparsevec(300)"`
}

func main() {
	// The default logger reports slow statements on standard output, among the rows.
	db, err := gorm.Open(postgres.Open(os.Getenv("DATABASE_URL")), &gorm.Config{Logger: logger.Discard})
	check(err)
	query := pgvector.NewSparseVectorFromMap(map[int32]float32{1: 3, 7: 2, 42: 1}, 300)

	check(db.Create(&Doc{TenantID: 3, Title: "new", Embedding: query}).Error)

	var docs []Doc
	best := clause.OrderBy{Expression: clause.Expr{SQL: "embedding <#> ?", Vars: []any{query}}}
	err = db.Clauses(best).Limit(5).Find(&docs).Error
	check(err)
	show(docs)

	for tenant := range 12 {
		check(db.Where("tenant_id = ?", tenant).Clauses(best).Limit(5).Find(&docs).Error)
		show(docs)
	}

	check(db.Transaction(func(tx *gorm.DB) error {
		return tx.Clauses(best).Limit(5).Find(&docs).Error
	}))
	show(docs)
}

func show(docs []Doc) {
	for _, doc := range docs {
		fmt.Printf("%d|%s\n", doc.ID, doc.Title)
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
