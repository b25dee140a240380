package harness

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/pgsindi/pgsindi/internal/pgtest"
)

// A Site is a database set up as in production. No superuser has a part in it,
// but to make its roles and install pgvector.
type Site struct {
	T        testing.TB
	PG       *pgtest.Server
	Database string
	// Owner runs migrations and owns the tables; replicator is the proxy's role.
	Owner, Replicator string
	// Admin and direct are the superuser's and the owner's sessions, past the proxy.
	Admin, Direct *Session
	Proxy         *Process
	ProxyAddr     string
	Env           []string // of the proxy
	Link          *Link    // between the proxy and Postgres, if set
}

var sites atomic.Int64

// NewSite returns a site with pgsindi installed, in the shared cluster.
func NewSite(t *testing.T) *Site {
	t.Helper()
	t.Parallel()
	return EmptySite(t, Cluster).Install()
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

// Restart restarts a server of the site's own, as localpg does.
func (s *Site) Restart(crash bool, meanwhile func(dataDir string) error) {
	s.T.Helper()
	if err := s.PG.Restart(ctx, crash, meanwhile); err != nil {
		s.T.Fatal(err)
	}
	s.Admin, s.Direct = s.DialDirect("postgres"), s.DialDirect(s.Owner)
}

// Configure changes a setting of a server of the site's own.
func (s *Site) Configure(setting, value string) {
	s.T.Helper()
	s.Admin.Exec("ALTER SYSTEM SET " + setting + " = '" + value + "'")
	s.Admin.Exec("SELECT pg_reload_conf()")
	s.Admin.Until("SELECT current_setting($1) = $2", setting, value)
}

func EmptySite(t testing.TB, pg *pgtest.Server, databaseOptions ...string) *Site {
	t.Helper()
	return NamedSite(t, pg, fmt.Sprint("site", sites.Add(1)), databaseOptions...)
}

func NamedSite(t testing.TB, pg *pgtest.Server, name string, databaseOptions ...string) *Site {
	t.Helper()
	s := &Site{T: t, PG: pg, Database: name, Owner: name + "_owner", Replicator: name + "_replicator"}
	root := Dial(t, pg.URL("postgres", "postgres"))
	root.Exec("CREATE ROLE " + s.Owner + " LOGIN; CREATE ROLE " + s.Replicator + " LOGIN REPLICATION")
	root.Exec("CREATE DATABASE " + name + " OWNER " + s.Owner + " " + strings.Join(databaseOptions, " "))
	root.Close()
	s.Admin, s.Direct = s.DialDirect("postgres"), s.DialDirect(s.Owner)
	s.Admin.Exec("CREATE EXTENSION vector")
	s.Direct.Exec("ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO " + s.Replicator)
	return s
}

func (s *Site) Install(flags ...string) *Site {
	s.T.Helper()
	if output, err := Run(nil, append([]string{"install", "--upstream", s.PG.URL(s.Owner, s.Database)}, flags...)...); err != nil {
		s.T.Fatalf("install: %v\n%s", err, output)
	}
	return s
}

// Role makes a role that may log in and has no rights.
func (s *Site) Role(suffix string) string {
	name := s.Database + "_" + suffix
	s.Admin.Exec("CREATE ROLE " + name + " LOGIN")
	return name
}

// Serve starts the proxy.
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

func (s *Site) ProxyURL(role string) string {
	return fmt.Sprintf("postgres://%s@%s/%s", role, s.ProxyAddr, s.Database)
}

func (s *Site) DialDirect(role string) *Session {
	s.T.Helper()
	return Dial(s.T, s.PG.URL(role, s.Database))
}

func (s *Site) DialProxy(role string) *Session {
	s.T.Helper()
	return Dial(s.T, s.ProxyURL(role))
}
