package test

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/pgtest"
)

// A site is a database set up as in production. No superuser has a part in it,
// but to make its roles and install pgvector.
type site struct {
	t        testing.TB
	pg       *pgtest.Server
	database string
	// owner runs migrations and owns the tables; replicator is the proxy's role.
	owner, replicator string
	// admin and direct are the superuser's and the owner's sessions, past the proxy.
	admin, direct *session
	proxy         *process
	proxyAddr     string
	env           []string // of the proxy
	link          *link    // between the proxy and Postgres, if set
}

var sites atomic.Int64

// newSite returns a site with pgsindi installed, in the shared cluster.
func newSite(t *testing.T) *site {
	t.Helper()
	t.Parallel()
	return emptySite(t, cluster).install()
}

// ownServer starts a server for a test that restarts it or needs other settings.
func ownServer(t testing.TB, options pgtest.Options) *pgtest.Server {
	t.Helper()
	pg, err := pgtest.Start(options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(pg.Stop)
	return pg
}

// ownSite returns a site with pgsindi installed, on a server of its own with the given settings.
func ownSite(t *testing.T, settings map[string]string) *site {
	t.Helper()
	t.Parallel()
	return emptySite(t, ownServer(t, pgtest.Options{Settings: settings})).install()
}

// restart restarts a server of the site's own, as localpg does.
func (s *site) restart(crash bool, meanwhile func(dataDir string) error) {
	s.t.Helper()
	if err := s.pg.Restart(ctx, crash, meanwhile); err != nil {
		s.t.Fatal(err)
	}
	s.admin, s.direct = s.dialDirect("postgres"), s.dialDirect(s.owner)
}

// configure changes a setting of a server of the site's own.
func (s *site) configure(setting, value string) {
	s.t.Helper()
	s.admin.exec("ALTER SYSTEM SET " + setting + " = '" + value + "'")
	s.admin.exec("SELECT pg_reload_conf()")
	s.admin.until("SELECT current_setting($1) = $2", setting, value)
}

func emptySite(t testing.TB, pg *pgtest.Server, databaseOptions ...string) *site {
	t.Helper()
	return namedSite(t, pg, fmt.Sprint("site", sites.Add(1)), databaseOptions...)
}

func namedSite(t testing.TB, pg *pgtest.Server, name string, databaseOptions ...string) *site {
	t.Helper()
	s := &site{t: t, pg: pg, database: name, owner: name + "_owner", replicator: name + "_replicator"}
	root := dial(t, pg.URL("postgres", "postgres"))
	root.exec("CREATE ROLE " + s.owner + " LOGIN; CREATE ROLE " + s.replicator + " LOGIN REPLICATION")
	root.exec("CREATE DATABASE " + name + " OWNER " + s.owner + " " + strings.Join(databaseOptions, " "))
	root.close()
	s.admin, s.direct = s.dialDirect("postgres"), s.dialDirect(s.owner)
	s.admin.exec("CREATE EXTENSION vector")
	s.direct.exec("ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO " + s.replicator)
	return s
}

func (s *site) install(flags ...string) *site {
	s.t.Helper()
	if output, err := pgsindi(nil, append([]string{"install", "--upstream", s.pg.URL(s.owner, s.database)}, flags...)...); err != nil {
		s.t.Fatalf("install: %v\n%s", err, output)
	}
	return s
}

// role makes a role that may log in and has no rights.
func (s *site) role(suffix string) string {
	name := s.database + "_" + suffix
	s.admin.exec("CREATE ROLE " + name + " LOGIN")
	return name
}

// serve starts the proxy.
func (s *site) serve(flags ...string) *site {
	s.t.Helper()
	// Under the race detector, on a busy machine, the stream can lag for seconds.
	env := append([]string{"PGSINDI_WAIT_TIMEOUT=1m"}, s.env...)
	upstream := s.pg.URL(s.replicator, s.database)
	if s.link != nil {
		upstream = strings.Replace(upstream, s.pg.Addr(), s.link.listener.Addr().String(), 1)
	}
	s.proxy = start(s.t, env, append([]string{"serve", "--listen", "127.0.0.1:0", "--upstream", upstream}, flags...)...)
	s.proxyAddr = s.proxy.await(`msg=listening address=(\S+)`)[1]
	return s
}

func (s *site) proxyURL(role string) string {
	return fmt.Sprintf("postgres://%s@%s/%s", role, s.proxyAddr, s.database)
}

func (s *site) dialDirect(role string) *session {
	s.t.Helper()
	return dial(s.t, s.pg.URL(role, s.database))
}

func (s *site) dialProxy(role string) *session {
	s.t.Helper()
	return dial(s.t, s.proxyURL(role))
}

// A process is a running pgsindi.
type process struct {
	t      testing.TB
	cmd    *exec.Cmd
	output transcript
	exited chan struct{}
}

// start runs a command until the test ends, which fails if it logged a race or a panic.
func start(t testing.TB, env []string, args ...string) *process {
	t.Helper()
	p := &process{t: t, cmd: exec.Command(binary, args...), exited: make(chan struct{})}
	p.cmd.Env = append(append(os.Environ(), "GORACE=atexit_sleep_ms=0"), env...)
	p.cmd.Stdout, p.cmd.Stderr = &p.output, &p.output
	if err := p.cmd.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		_ = p.cmd.Wait()
		close(p.exited)
	}()
	t.Cleanup(func() {
		p.stop(syscall.SIGTERM)
		log := p.output.String()
		if strings.Contains(log, "DATA RACE") || strings.Contains(log, "panic") || strings.Contains(log, "internal error") {
			t.Error("pgsindi logged a fault")
		}
		if t.Failed() {
			t.Logf("pgsindi's output:\n%s", log)
		}
	})
	return p
}

// stop sends a signal, and returns the exit code.
func (p *process) stop(signal os.Signal) int {
	p.t.Helper()
	_ = p.cmd.Process.Signal(signal)
	pgtest.Eventually(p.t, "pgsindi to exit", p.hasExited)
	return p.cmd.ProcessState.ExitCode()
}

func (p *process) hasExited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// await returns the first match of a pattern in the output, once there is one.
func (p *process) await(pattern string) (match []string) {
	p.t.Helper()
	pgtest.Eventually(p.t, "output that matches "+pattern, func() bool {
		exited := p.hasExited()
		if match = regexp.MustCompile(pattern).FindStringSubmatch(p.output.String()); match == nil && exited {
			p.t.Fatalf("pgsindi exited without output that matches %s", pattern)
		}
		return match != nil
	})
	return match
}
