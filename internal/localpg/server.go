// Package localpg runs a throwaway Postgres, ready for logical replication, for
// the demo and the tests. It knows nothing of pgsindi's SQL objects.
//
// A server listens on loopback only, and keeps all its files in one temporary
// directory. Under root it runs as the user nobody. Neither the server nor the
// directory outlives the program that started it, even if that is killed.
package localpg

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"
)

// Superuser is the role that a new server has.
const Superuser = "postgres"

const (
	host         = "127.0.0.1"
	startTimeout = 2 * time.Minute
	portAttempts = 5
)

// Options configures a server.
type Options struct {
	// BinDir holds initdb and postgres. If it is empty, an installed Postgres is
	// used. If there is none, one is downloaded into the temporary directory.
	BinDir string
	// OnFetch, if set, is called before each attempt to download Postgres, with the
	// name of the package manager that is used.
	OnFetch func(client string)
	// Settings are added to postgresql.conf, and override this package's own.
	Settings map[string]string
	// HBA lines go first in pg_hba.conf.
	HBA []string
	// Durable turns fsync on.
	Durable bool
	// Password is the superuser's password. If it is empty, every role is trusted.
	Password string
	// Template, if set, is copied instead of running initdb. Its superuser has no
	// password, so it cannot be combined with Password.
	Template *Template
}

// A Server is a running Postgres. Its methods are safe for concurrent use.
type Server struct {
	box      *sandbox
	binDir   string
	password string
	port     int

	mu         sync.Mutex
	postmaster *process
	stopped    bool
}

// Start creates a cluster and returns once it accepts connections. The context
// bounds only the start: the server runs until Stop.
func Start(ctx context.Context, options Options) (*Server, error) {
	box, err := newSandbox(ctx)
	if err != nil {
		return nil, err
	}
	s := &Server{box: box, password: options.Password}
	if err := s.setUp(ctx, options); err != nil {
		return nil, errors.Join(err, s.Stop())
	}
	return s, nil
}

func (s *Server) setUp(ctx context.Context, options Options) error {
	var err error
	if s.binDir, err = s.box.chooseBinDir(ctx, options); err != nil {
		return err
	}
	switch {
	case options.Template == nil:
		err = s.initdb(ctx)
	case options.Password != "":
		err = errors.New("a server that is copied from a template cannot have a password; leave out Template or Password")
	default:
		err = options.Template.copyTo(s.box)
	}
	if err != nil {
		return err
	}
	if err := s.configure(options); err != nil {
		return err
	}
	// Another program may take the port between our choice and Postgres's bind.
	for attempt := 1; ; attempt++ {
		if s.port, err = freePort(); err != nil {
			return err
		}
		err = s.launch(ctx)
		if err == nil || attempt == portAttempts || !strings.Contains(err.Error(), "could not bind") {
			return err
		}
	}
}

func (s *Server) initdb(ctx context.Context) error {
	if err := errors.Join(s.box.root.Mkdir("data", 0o700), s.box.chownToOwner("data")); err != nil {
		return err
	}
	args := []string{
		"--pgdata", s.box.path("data"), "--username", Superuser, "--auth", "trust",
		"--encoding", "UTF8", "--locale", "C", "--no-sync",
	}
	if s.password != "" {
		if err := s.box.writeFile("password", s.password+"\n"); err != nil {
			return err
		}
		args = append(args, "--pwfile", s.box.path("password"))
	}
	return s.Run(ctx, "initdb", args...)
}

// Run runs one of the server's programs as the owner of its files.
func (s *Server) Run(ctx context.Context, program string, args ...string) error {
	var output bytes.Buffer
	cmd := s.box.command(ctx, s.Bin(program), args...)
	cmd.Stderr = &output
	run, err := s.box.start(cmd)
	if errors.Is(err, os.ErrPermission) && s.box.owner != nil {
		return fmt.Errorf("%w; Postgres cannot run as root, so let the user nobody read and run %s", err, s.binDir)
	}
	if err != nil {
		return fmt.Errorf("run %s: %w", program, err)
	}
	<-run.exited
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if run.err != nil {
		return fmt.Errorf("%s: %w\n%s", program, run.err, bytes.TrimSpace(output.Bytes()))
	}
	return nil
}

func (s *Server) configure(options Options) error {
	settings := map[string]string{
		"listen_addresses":        host,
		"unix_socket_directories": "",
		"wal_level":               "logical",
		"fsync":                   strconv.FormatBool(options.Durable),
		"full_page_writes":        strconv.FormatBool(options.Durable),
	}
	maps.Copy(settings, options.Settings)

	initial, err := s.box.root.ReadFile("data/postgresql.conf")
	if err != nil {
		return err
	}
	conf := bytes.NewBuffer(initial)
	escape := strings.NewReplacer(`'`, `''`, `\`, `\\`, "\n", `\n`)
	for _, name := range slices.Sorted(maps.Keys(settings)) {
		fmt.Fprintf(conf, "%s = '%s'\n", name, escape.Replace(settings[name]))
	}
	if err := s.box.writeFile("data/postgresql.conf", conf.String()); err != nil {
		return err
	}

	method := "trust"
	if s.password != "" {
		method = "scram-sha-256"
	}
	hba := slices.Concat(options.HBA, []string{
		"host all all " + host + "/32 " + method,
		"host replication all " + host + "/32 " + method,
	})
	return s.box.writeFile("data/pg_hba.conf", strings.Join(hba, "\n")+"\n")
}

func freePort() (int, error) {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.ParseIP(host)})
	if err != nil {
		return 0, fmt.Errorf("find a free port: %w", err)
	}
	return listener.Addr().(*net.TCPAddr).Port, listener.Close()
}

// launch starts the postmaster and waits until it accepts connections.
func (s *Server) launch(ctx context.Context) error {
	log, err := os.OpenFile(s.box.path("log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	logged := len(s.Log())

	cmd := s.box.command(context.WithoutCancel(ctx), s.Bin("postgres"), "-D", s.box.path("data"), "-p", strconv.Itoa(s.port))
	cmd.Stdout, cmd.Stderr = log, log
	postmaster, err := s.box.start(cmd)
	if err != nil {
		return fmt.Errorf("run postgres: %w", err)
	}
	s.postmaster = postmaster

	timeout := time.After(startTimeout)
	for !s.ready() {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-postmaster.exited:
			return fmt.Errorf("postgres exited as it started:\n%s", strings.TrimSpace(s.Log()[logged:]))
		case <-timeout:
			return fmt.Errorf("postgres did not start within %v:\n%s", startTimeout, strings.TrimSpace(s.Log()[logged:]))
		case <-time.After(10 * time.Millisecond):
		}
	}
	return nil
}

// ready reads the postmaster's status from its lock file, as pg_ctl does. A
// test connection would not be enough, since it might reach another server that took the port.
func (s *Server) ready() bool {
	const pidLine, statusLine = 0, 7
	lock, _ := os.ReadFile(s.box.path("data/postmaster.pid"))
	lines := strings.Split(string(lock), "\n")
	return len(lines) > statusLine &&
		lines[pidLine] == strconv.Itoa(s.postmaster.cmd.Process.Pid) &&
		strings.TrimSpace(lines[statusLine]) == "ready"
}

// Restart shuts the server down, or makes it crash, and starts it again with the same
// data and port. In between it passes the data directory to whileStopped, unless that is nil.
func (s *Server) Restart(ctx context.Context, crash bool, whileStopped func(dataDir string) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopped {
		return errors.New("cannot restart a server after Stop, which removed its data")
	}
	if crash {
		s.postmaster.stop(syscall.SIGQUIT)
	} else {
		s.postmaster.stop(syscall.SIGINT, syscall.SIGQUIT)
	}
	if whileStopped != nil {
		if err := whileStopped(s.box.path("data")); err != nil {
			return err
		}
	}
	return s.launch(ctx)
}

// Stop ends the server at once and removes its files. Later calls do nothing.
func (s *Server) Stop() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopped {
		return nil
	}
	s.stopped = true
	if s.postmaster != nil {
		s.postmaster.stop(syscall.SIGQUIT)
	}
	return s.box.close()
}

// Addr returns the server's address as host:port.
func (s *Server) Addr() string {
	return net.JoinHostPort(host, strconv.Itoa(s.port))
}

// URL returns a libpq URL for a role and a database. The superuser's URL includes
// the password, if there is one.
func (s *Server) URL(user, database string) string {
	u := url.URL{Scheme: "postgres", User: url.User(user), Host: s.Addr(), Path: "/" + database, RawQuery: "sslmode=disable"}
	if user == Superuser && s.password != "" {
		u.User = url.UserPassword(user, s.password)
	}
	return u.String()
}

// Bin returns the path of one of the server's programs, such as psql.
func (s *Server) Bin(name string) string {
	return filepath.Join(s.binDir, name)
}

// Log returns all that the server has logged, or nothing after Stop.
func (s *Server) Log() string {
	log, _ := os.ReadFile(s.box.path("log"))
	return string(log)
}
