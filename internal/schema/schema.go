// Package schema installs and uninstalls the sindi schema. It also holds the names
// and SQL fragments on which the proxy, the replica and doctor must agree.
// It knows nothing of searches or of indexes in memory.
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
	// Publication is the name of the publication that holds every indexed table.
	Publication = "pgsindi"
	// SlotPrefix is the prefix of the names of pgsindi's replication slots.
	SlotPrefix = "pgsindi_"
	// FunctionMark is the comment at the start of the body of pgsindi's sparse_ip functions. It tells them from a user's.
	FunctionMark = "/* pgsindi */"
)

// Script returns the SQL that installs or upgrades the schema. It creates sparse_ip
// in functionSchema. If that is empty, sparse_ip stays where it is, or goes to public.
func Script(functionSchema string) string {
	return strings.Replace(sql.Install(), ":'function_schema'", quoteLiteral(functionSchema), 1)
}

// quoteLiteral quotes a string for SQL. It also escapes dollar signs, so that the literal is safe inside a dollar-quoted block.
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
