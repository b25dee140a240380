package harness

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgsindi/pgsindi/internal/pgtest"
)

// PgBouncer starts PgBouncer in front of an upstream address, and returns the address at which it listens.
func (s *Site) PgBouncer(upstream string, settings ...string) (address string, pid int) {
	s.T.Helper()
	program, err := exec.LookPath("pgbouncer")
	if err != nil {
		program = "/usr/sbin/pgbouncer" // where Debian puts it
	}
	free, err := net.Listen("tcp", "127.0.0.1:0")
	Must(s.T, err)
	address = free.Addr().String()
	free.Close()
	_, port, _ := net.SplitHostPort(address)
	_, upstreamPort, _ := net.SplitHostPort(upstream)
	dir := OpenDir(s.T)
	users, config := filepath.Join(dir, "users"), filepath.Join(dir, "pgbouncer.ini")
	Must(s.T, os.WriteFile(users, fmt.Appendf(nil, "%q \"\"\n%q \"\"\n", s.Owner, s.Replicator), 0o644))
	lines := append([]string{
		"[databases]", "* = host=127.0.0.1 port=" + upstreamPort, "[pgbouncer]", "listen_addr = 127.0.0.1", "listen_port = " + port,
		"unix_socket_dir =", "auth_type = trust", "auth_file = " + users, "log_connections = 0", "log_disconnections = 0",
	}, settings...)
	if os.Geteuid() == 0 {
		lines = append(lines, "user = nobody")
	}
	Must(s.T, os.WriteFile(config, []byte(strings.Join(lines, "\n")+"\n"), 0o644))
	var output Transcript
	cmd := exec.Command(program, config)
	cmd.Stderr = &output
	if err := cmd.Start(); err != nil {
		s.T.Fatalf("%v; install PgBouncer", err)
	}
	s.T.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	pgtest.Eventually(s.T, "PgBouncer to start", func() bool { return strings.Contains(output.String(), "process up") })
	return address, cmd.Process.Pid
}

// URLAt returns the URL with which the owner logs in at an address, without TLS.
func (s *Site) URLAt(address string) string {
	return fmt.Sprintf("postgres://%s@%s/%s?sslmode=disable", s.Owner, address, s.Database)
}

// QueryModes are the ways in which pgx can send a statement with parameters.
var QueryModes = []pgx.QueryExecMode{
	pgx.QueryExecModeCacheStatement, pgx.QueryExecModeDescribeExec, pgx.QueryExecModeExec, pgx.QueryExecModeSimpleProtocol,
}

// Psql returns what psql prints for a statement, or for its failure to connect.
func (s *Site) Psql(url, sql string) string {
	output, _ := exec.Command(s.PG.Bin("psql"), "-XAtw", "-c", sql, url).CombinedOutput()
	return strings.TrimSpace(string(output))
}
