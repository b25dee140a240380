// Fetch prints the bin directory of a Postgres with pgvector, which it installs on first use.
//
//	go run ./internal/pgtest/fetch [16|17|18]
//	go run ./internal/pgtest/fetch -remove
package main

import (
	"flag"
	"fmt"
	"log"

	"github.com/pgsindi/pgsindi/internal/pgtest"
)

func main() {
	log.SetFlags(0)
	remove := flag.Bool("remove", false, "remove every Postgres that was fetched")
	flag.Parse()
	if *remove {
		if err := pgtest.RemoveFetched(); err != nil {
			log.Fatal(err)
		}
		return
	}
	dir, err := pgtest.Fetch(flag.Arg(0))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(dir)
}
