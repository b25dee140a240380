// Package doctor checks whether a server, a role and this machine can run the
// proxy, and gives the fix for each problem. It changes nothing that lasts, and
// needs no running proxy.
package doctor

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/klauspost/cpuid/v2"

	"github.com/pgsindi/pgsindi/internal/replica/shards"
	"github.com/pgsindi/pgsindi/internal/schema"
	"github.com/pgsindi/pgsindi/simd"
)

const connectTimeout = 10 * time.Second

// A Level is the severity of a finding.
type Level string

// The levels. A Problem means that an index cannot be served, or that the database is at risk.
const (
	OK      Level = "ok"
	Warning Level = "warning"
	Problem Level = "problem"
)

// A Finding is the outcome of one check.
type Finding struct {
	// Node is the address of the Citus worker that the finding is about, if any.
	Node          string
	Level         Level
	Subject, Text string
	// Fix is the remedy on a self-hosted server. Variants has the remedies on managed services.
	Fix      string
	Variants []Variant
}

// Options describes the proxy that will run, and selects the optional checks.
type Options struct {
	// MaxMemory is the proxy's limit on the memory of its indexes.
	MaxMemory int64
	// DataDir is the proxy's data directory, which takes what exceeds MaxMemory, or "".
	DataDir string
	// Resumes says that the proxy is starting with a data directory. An inactive slot
	// may then be its own, and the tables are not sampled.
	Resumes bool
	// Cluster also checks the workers, if the server is a Citus coordinator.
	Cluster bool
	// TrySlot allows creating a temporary slot for a moment, to test the output plugin.
	TrySlot bool
	// ShardLogin is the login with which the proxy lists the shards of a Citus node.
	ShardLogin shards.Login
}

// A checker runs the checks on one server, and collects their findings.
type checker struct {
	Options
	config   *pgx.ConnConfig
	conn     *pgx.Conn
	role     string          // the proxy's role, quoted as an identifier
	provider string          // the managed service that runs the server, if it is a known one
	workers  []schema.Worker // set if the server is a Citus coordinator
	findings []Finding
}

// Check runs the checks. It leaves out those that an earlier problem makes impossible.
func Check(ctx context.Context, config *pgx.ConnConfig, options Options) []Finding {
	c := newChecker(config, options)
	c.checkKernel()
	c.run(ctx)
	return c.findings
}

func newChecker(config *pgx.ConnConfig, options Options) *checker {
	c := &checker{Options: options, config: config.Copy(), role: pgx.Identifier{config.User}.Sanitize()}
	if c.config.ConnectTimeout == 0 {
		c.config.ConnectTimeout = connectTimeout
	}
	// A check that queued for a lock during a migration would block other statements, so it gives up quickly.
	schema.PinSettings(&c.config.Config, map[string]string{"lock_timeout": "200ms", "statement_timeout": "10s", "jit": "off", schema.HideShards: "off"})
	return c
}

func (c *checker) run(ctx context.Context) {
	if !c.connect(ctx) {
		return
	}
	defer func() { _ = c.conn.Close(ctx) }()
	for _, check := range []func(context.Context) error{c.findWorkers, c.checkServer, c.checkSchema, c.checkWorkers} {
		if err := check(ctx); errors.Is(err, errTooOld) {
			break
		} else if err != nil {
			c.report(Problem, "checks", "they could not be finished: "+err.Error(), "Fix that, and run them again.")
		}
	}
}

// report adds a finding. It keeps only the variant for the server's provider if there is one, and otherwise all.
func (c *checker) report(level Level, subject, text, fix string, variants ...Variant) {
	for _, v := range variants {
		if v.Provider == c.provider {
			variants = []Variant{v}
		}
	}
	c.findings = append(c.findings, Finding{Level: level, Subject: subject, Text: text, Fix: fix, Variants: variants})
}

func (c *checker) ok(subject, format string, args ...any) {
	c.report(OK, subject, fmt.Sprintf(format, args...), "")
}

func (c *checker) checkKernel() {
	if err := simd.Err(); err != nil {
		c.report(Problem, "kernel", err.Error(), "Unset PGSINDI_KERNEL.")
		return
	}
	c.ok("kernel", "%s", strings.TrimSuffix(simd.Kernel()+", on "+cpuid.CPU.BrandName, ", on "))
}

func (c *checker) connect(ctx context.Context) bool {
	var err error
	if c.conn, err = pgx.ConnectConfig(ctx, c.config); err != nil {
		c.report(Problem, "connection", cause(err), "Check the host, port, database, user, password and sslmode in --upstream, and pg_hba.conf.", directHosts...)
		return false
	}
	transport := "without TLS"
	if _, secured := c.conn.PgConn().Conn().(*tls.Conn); secured {
		transport = "with TLS"
	}
	c.ok("connection", "as %s, %s", c.config.User, transport)
	return true
}

// cause describes an error on one line, by Postgres's message if it has one.
func cause(err error) string {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		return pgErr.Message
	}
	return strings.Join(strings.Fields(err.Error()), " ")
}
