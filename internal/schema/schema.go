// Package schema installs the sindi schema and holds what the proxy and the
// replica must both know of it.
package schema

import (
	"context"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/sql"
)

const (
	// Version is the version of the sindi schema that this program works with.
	Version = 1
	// Publication is the one publication, which holds every indexed table.
	Publication = "pgsindi"
	// SlotPrefix begins the name of every replication slot of ours.
	SlotPrefix = "pgsindi_"
	// FunctionMark opens the source of our sparse_ip functions.
	FunctionMark = "/* pgsindi */"
)

// Script returns the SQL that installs or upgrades the schema. It puts
// sparse_ip in functionSchema; if that is empty, where it already is, or else
// in public.
func Script(functionSchema string) string {
	return strings.Replace(sql.Install(), ":'function_schema'", quoteLiteral(functionSchema), 1)
}

// quoteLiteral also escapes dollars, so that the literal may stand inside a dollar-quoted block.
func quoteLiteral(text string) string {
	return "E'" + strings.NewReplacer(`\`, `\\`, `'`, `''`, `$`, `\x24`).Replace(text) + "'"
}

// Install runs Script in one transaction.
func Install(ctx context.Context, conn *pgx.Conn, functionSchema string) error {
	if err := conn.PgConn().Exec(ctx, Script(functionSchema)).Close(); err != nil {
		return fmt.Errorf("install: %w", err)
	}
	return nil
}
