// Package sql holds the script that installs pgsindi's objects in a database.
// Run "pgsindi install --print" to get it ready for a migration.
package sql

import (
	_ "embed" // for the scripts
	"strings"
)

var (
	//go:embed catalog.sql
	catalog string
	//go:embed tables.sql
	tables string
	//go:embed obstacles.sql
	obstacles string
	//go:embed indexes.sql
	indexes string
	//go:embed citus.sql
	citus string
	//go:embed sparse_ip.sql
	sparseIP string
)

// Install returns the install script. Like a psql script, it holds the
// variable :'function_schema' where the schema of sparse_ip belongs.
func Install() string {
	return strings.Join([]string{catalog, tables, obstacles, indexes, citus, sparseIP}, "\n")
}
