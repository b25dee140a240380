// Package doctor checks whether a server, a role and this machine can run the
// proxy, and says how to mend what cannot. It changes nothing.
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

	"github.com/pgsindi/pgsindi/internal/replica"
	"github.com/pgsindi/pgsindi/internal/schema"
	"github.com/pgsindi/pgsindi/simd"
)

const connectTimeout = 10 * time.Second

// A Level is how much a finding matters.
type Level string

// The levels. With a Problem, an index is missing or the database is at risk.
const (
	OK      Level = "ok"
	Warning Level = "warning"
	Problem Level = "problem"
)

// A Finding is the outcome of one check.
type Finding struct {
	// Node is the Citus worker that it is about, if any.
	Node          string
	Level         Level
	Subject, Text string
	// Fix is the statement or setting for a server of one's own, and Variants has those of managed ones.
	Fix      string
	Variants []Variant
}

// Options describes the proxy that is to run.
type Options struct {
	// MaxMemory is what its indexes may take.
	MaxMemory int64
	// Resumes says that it is starting from a data directory, so that it has an idle slot and reads no table.
	Resumes bool
	// Cluster has a Citus coordinator's workers checked too.
	Cluster bool
	// TrySlot allows a temporary slot to be created for a moment, which tests the output plugin.
	TrySlot bool
	// ShardLogin is how it lists the shards of a Citus node.
	ShardLogin replica.ShardLogin
}

type checkup struct {
	Options
	config   *pgx.ConnConfig
	conn     *pgx.Conn
	role     string          // as SQL
	provider string          // empty if it is none that we know
	workers  []schema.Worker // if it is their coordinator
	findings []Finding
}

// Check runs every check that the ones before it leave possible.
func Check(ctx context.Context, config *pgx.ConnConfig, options Options) []Finding {
	c := newCheckup(config, options)
	c.checkKernel()
	c.run(ctx)
	return c.findings
}

func newCheckup(config *pgx.ConnConfig, options Options) *checkup {
	c := &checkup{Options: options, config: config.Copy(), role: pgx.Identifier{config.User}.Sanitize()}
	if c.config.ConnectTimeout == 0 {
		c.config.ConnectTimeout = connectTimeout
	}
	// No check may wait behind a migration, and so hold up the statements behind that.
	schema.PinSettings(&c.config.Config, map[string]string{"lock_timeout": "200ms", "statement_timeout": "10s", "jit": "off", schema.HideShards: "off"})
	return c
}

func (c *checkup) run(ctx context.Context) {
	if !c.connect(ctx) {
		return
	}
	defer func() { _ = c.conn.Close(ctx) }()
	for _, check := range []func(context.Context) error{c.findWorkers, c.checkServer, c.checkSchema, c.checkWorkers} {
		if err := check(ctx); errors.Is(err, errTooOld) {
			break
		} else if err != nil {
			c.note(Problem, "checks", "they could not be finished: "+err.Error(), "Mend that, and run them again.")
		}
	}
}

// note adds a finding, with the variant for the server's provider if that is known, and otherwise with all.
func (c *checkup) note(level Level, subject, text, fix string, variants ...Variant) {
	for _, v := range variants {
		if v.Provider == c.provider {
			variants = []Variant{v}
		}
	}
	c.findings = append(c.findings, Finding{Level: level, Subject: subject, Text: text, Fix: fix, Variants: variants})
}

func (c *checkup) ok(subject, format string, args ...any) {
	c.note(OK, subject, fmt.Sprintf(format, args...), "")
}

func (c *checkup) checkKernel() {
	if err := simd.Err(); err != nil {
		c.note(Problem, "kernel", err.Error(), "Unset PGSINDI_KERNEL.")
		return
	}
	c.ok("kernel", "%s", strings.TrimSuffix(simd.Kernel()+", on "+cpuid.CPU.BrandName, ", on "))
}

func (c *checkup) connect(ctx context.Context) bool {
	var err error
	if c.conn, err = pgx.ConnectConfig(ctx, c.config); err != nil {
		c.note(Problem, "connection", cause(err), "Check the host, port, database, user, password and sslmode in --upstream, and pg_hba.conf.", directHosts...)
		return false
	}
	transport := "without TLS"
	if _, secured := c.conn.PgConn().Conn().(*tls.Conn); secured {
		transport = "with TLS"
	}
	c.ok("connection", "as %s, %s", c.config.User, transport)
	return true
}

// cause is Postgres's message if there is one, and fits on a line.
func cause(err error) string {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		return pgErr.Message
	}
	return strings.Join(strings.Fields(err.Error()), " ")
}
