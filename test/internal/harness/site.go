package harness

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/pgsindi/pgsindi/internal/pgtest"
)

// A Site is a database that is set up as in production, with its roles and its proxy.
// A superuser only creates the roles and the database, and installs pgvector.
type Site struct {
	T        testing.TB
	PG       *pgtest.Server
	Database string
	// Owner runs migrations and owns the tables; Replicator is the proxy's role.
	Owner, Replicator string
	// Admin and Direct are the superuser's and the owner's sessions. They bypass the proxy.
	Admin, Direct *Session
	Proxy         *Process
	ProxyAddr     string
	Env           []string // more environment variables for the proxy
	Link          *Link    // between the proxy and Postgres, if set
}

var sites atomic.Int64

func nextSiteName() string { return fmt.Sprint("site", sites.Add(1)) }

// NewSite returns a site with pgsindi installed, in the shared cluster.
func NewSite(t *testing.T) *Site {
	t.Helper()
	t.Parallel()
	return siteFromTemplate(t)
}

// OwnServer starts a server for a test that restarts it or needs other settings.
func OwnServer(t testing.TB, options pgtest.Options) *pgtest.Server {
	t.Helper()
	pg, err := pgtest.Start(options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(pg.Stop)
	return pg
}

// OwnSite returns a site with pgsindi installed, on a server of its own with the given settings.
func OwnSite(t *testing.T, settings map[string]string) *Site {
	t.Helper()
	t.Parallel()
	return EmptySite(t, OwnServer(t, pgtest.Options{Settings: settings})).Install()
}

// Restart shuts the site's own server down, or makes it crash, and starts it again. In between it calls
// whileStopped, unless that is nil. Admin and Direct are connected anew.
func (s *Site) Restart(crash bool, whileStopped func(dataDir string) error) {
	s.T.Helper()
	if err := s.PG.Restart(ctx, crash, whileStopped); err != nil {
		s.T.Fatal(err)
	}
	s.Admin, s.Direct = s.DialDirect("postgres"), s.DialDirect(s.Owner)
}

// Configure changes a setting of the site's own server, and waits until the change is in effect.
func (s *Site) Configure(setting, value string) {
	s.T.Helper()
	s.Admin.Exec("ALTER SYSTEM SET " + setting + " = '" + value + "'")
	s.Admin.Exec("SELECT pg_reload_conf()")
	s.Admin.Until("SELECT current_setting($1) = $2", setting, value)
}

// EmptySite returns a site that has pgvector but not pgsindi. The options go to CREATE DATABASE.
// Unlike NewSite, it does not mark the test as parallel.
func EmptySite(t testing.TB, pg *pgtest.Server, databaseOptions ...string) *Site {
	t.Helper()
	return NamedSite(t, pg, nextSiteName(), databaseOptions...)
}

// SiteWithoutPgvector is EmptySite without the extension.
func SiteWithoutPgvector(t testing.TB, pg *pgtest.Server) *Site {
	t.Helper()
	return createSite(t, pg, nextSiteName())
}

// NamedSite is EmptySite with a given name for the database.
func NamedSite(t testing.TB, pg *pgtest.Server, name string, databaseOptions ...string) *Site {
	t.Helper()
	s := createSite(t, pg, name, databaseOptions...)
	s.Admin.Exec("CREATE EXTENSION vector")
	return s
}

// createSite makes the roles and the database of a site, and connects to it.
func createSite(t testing.TB, pg *pgtest.Server, name string, databaseOptions ...string) *Site {
	t.Helper()
	s := &Site{T: t, PG: pg, Database: name, Owner: name + "_owner", Replicator: name + "_replicator"}
	root := Dial(t, pg.URL("postgres", "postgres"))
	root.Exec("CREATE ROLE " + s.Owner + " LOGIN; CREATE ROLE " + s.Replicator + " LOGIN REPLICATION")
	create := "CREATE DATABASE " + name + " OWNER " + s.Owner + " " + strings.Join(databaseOptions, " ")
	if root.Number("SHOW server_version_num") >= 150000 {
		// The default strategy writes the whole database to the WAL, which every proxy on the server would wait for.
		create += " STRATEGY file_copy"
	}
	root.Exec(create)
	root.Close()
	s.Admin, s.Direct = s.DialDirect("postgres"), s.DialDirect(s.Owner)
	s.Direct.Exec("ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO " + s.Replicator)
	return s
}

// Install runs pgsindi install as the site's owner.
func (s *Site) Install(flags ...string) *Site {
	s.T.Helper()
	if output, err := Run(nil, append([]string{"install", "--upstream", s.PG.URL(s.Owner, s.Database)}, flags...)...); err != nil {
		s.T.Fatalf("install: %v\n%s", err, output)
	}
	return s
}

// Role creates a role that may log in and has no rights, and returns its name.
func (s *Site) Role(suffix string) string {
	name := s.Database + "_" + suffix
	s.Admin.Exec("CREATE ROLE " + name + " LOGIN")
	return name
}

// Serve starts a proxy, and returns once it listens. Its indexes may still be loading.
func (s *Site) Serve(flags ...string) *Site {
	s.T.Helper()
	// Under the race detector, on a busy machine, the stream can lag for seconds.
	env := append([]string{"PGSINDI_WAIT_TIMEOUT=1m"}, s.Env...)
	upstream := s.PG.URL(s.Replicator, s.Database)
	if s.Link != nil {
		upstream = strings.Replace(upstream, s.PG.Addr(), s.Link.listener.Addr().String(), 1)
	}
	s.Proxy = Start(s.T, env, append([]string{"serve", "--listen", "127.0.0.1:0", "--upstream", upstream}, flags...)...)
	s.ProxyAddr = s.Proxy.Await(`msg=listening address=(\S+)`)[1]
	return s
}

// ProxyURL returns the URL with which a role logs in through the proxy.
func (s *Site) ProxyURL(role string) string {
	return fmt.Sprintf("postgres://%s@%s/%s", role, s.ProxyAddr, s.Database)
}

// DialDirect opens a session straight to Postgres.
func (s *Site) DialDirect(role string) *Session {
	s.T.Helper()
	return Dial(s.T, s.PG.URL(role, s.Database))
}

// DialProxy opens a session through the proxy.
func (s *Site) DialProxy(role string) *Session {
	s.T.Helper()
	return Dial(s.T, s.ProxyURL(role))
}
