package harness

import (
	"fmt"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"
)

// The shared server has a template database with pgvector and pgsindi installed, which NewSite copies.
const templateDatabase, templateOwner = "site_template", "site_template_owner"

// createTemplate makes the template database on its first call. The role that installs pgsindi
// does not own the database, because REASSIGN OWNED in a copy would hand over the template too.
var createTemplate = sync.OnceValue(func() error {
	const rights = " CREATE ON DATABASE " + templateDatabase
	if err := execAsSuperuser("postgres", "CREATE ROLE "+templateOwner+" LOGIN", "CREATE DATABASE "+templateDatabase); err != nil {
		return err
	}
	if err := execAsSuperuser(templateDatabase, "CREATE EXTENSION vector",
		"GRANT"+rights+" TO "+templateOwner, "GRANT CREATE ON SCHEMA public TO "+templateOwner); err != nil {
		return err
	}
	if output, err := Run(nil, "install", "--upstream", Cluster.URL(templateOwner, templateDatabase)); err != nil {
		return fmt.Errorf("install: %w\n%s", err, output)
	}
	if err := execAsSuperuser(templateDatabase,
		"REVOKE"+rights+" FROM "+templateOwner, "REVOKE CREATE ON SCHEMA public FROM "+templateOwner); err != nil {
		return err
	}
	// A session in the template, such as autovacuum's, would hold up the copies.
	return execAsSuperuser("postgres", "ALTER DATABASE "+templateDatabase+" ALLOW_CONNECTIONS false")
})

// execAsSuperuser runs statements in a database of the shared server.
func execAsSuperuser(database string, statements ...string) error {
	conn, err := pgx.Connect(ctx, Cluster.URL("postgres", database))
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	for _, sql := range statements {
		if _, err := conn.Exec(ctx, sql); err != nil {
			return fmt.Errorf("%s: %w", sql, err)
		}
	}
	return nil
}

// siteFromTemplate returns the same as EmptySite(t, Cluster).Install(), in less time.
func siteFromTemplate(t testing.TB) *Site {
	t.Helper()
	Must(t, createTemplate())
	s := createSite(t, Cluster, nextSiteName(), "TEMPLATE "+templateDatabase)
	s.Admin.Exec("REASSIGN OWNED BY " + templateOwner + " TO " + s.Owner)
	s.Direct.Exec("GRANT SELECT ON ALL TABLES IN SCHEMA sindi TO " + s.Replicator)
	return s
}
