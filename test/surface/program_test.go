package surface

import (
	"context"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"

	"github.com/pgsindi/pgsindi/internal/pgtest"
)

const search = "SELECT id FROM docs ORDER BY sparse_ip(embedding, '{1:1,40:2}/50'::sparsevec) LIMIT 3"

// TestProgram describes the program as its users meet it: from outside, beside a real Postgres.
func TestProgram(t *testing.T) {
	t.Parallel()
	binary := filepath.Join(t.TempDir(), "pgsindi")
	if output, err := exec.Command("go", "build", "-C", *source, raceFlag(), "-buildvcs=false", "-o", binary, "./cmd/pgsindi").CombinedOutput(); err != nil {
		t.Fatalf("go build: %v\n%s", err, output)
	}
	check(t, "commands", describeCommand(t, binary))

	server, err := pgtest.Start(pgtest.Options{})
	must(t, err)
	t.Cleanup(server.Stop)
	upstream := server.URL("postgres", "postgres")
	direct := connect(t, upstream)
	execute(t, direct, "CREATE EXTENSION vector")
	if output, err := run(t, nil, binary, "install", "--upstream", upstream); err != nil {
		t.Fatalf("pgsindi install: %v\n%s", err, output)
	}
	check(t, "schema", describeSchema(t, direct))

	execute(t, direct, `CREATE TABLE docs (id int PRIMARY KEY, tenant int, embedding sparsevec(50));
		INSERT INTO docs SELECT n, n % 2, format('{%s:%s,40:1}/50', 1 + n % 30, n)::sparsevec FROM generate_series(1, 200) n;
		SELECT sindi.create_index('docs', 'embedding', '{"filter_columns": ["tenant"]}')`)
	session, site := serve(t, binary, upstream)
	check(t, "session", describeSession(t, session))
	check(t, "routes", describeRoutes(t, site))
	check(t, "metrics", describeMetrics(t, session, site))

	// The comparison must notice each of these changes.
	for change, lost := range map[string]string{
		"DROP FUNCTION sindi.drop_index":                                     "sindi.drop_index(",
		"ALTER FUNCTION sparse_ip(jsonb, jsonb) VOLATILE":                    "sparse_ip(a jsonb",
		"REVOKE ALL ON FUNCTION sindi.rebuild_index FROM PUBLIC":             "sindi.rebuild_index(",
		"ALTER VIEW sindi.indexed_columns RENAME COLUMN attnum TO attribnum": "attnum smallint",
	} {
		execute(t, direct, "BEGIN; "+change)
		if missing := released(t, "schema").missingFrom(describeSchema(t, direct)); len(missing) != 1 || !strings.Contains(missing[0], lost) {
			t.Errorf("after %s, the facts that went missing are %q", change, missing)
		}
		execute(t, direct, "ROLLBACK")
	}
}

// run runs a command to its end, with more variables in its environment.
func run(t *testing.T, variables []string, command ...string) (string, error) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, command[0], command[1:]...)
	// Without this option, the race detector waits for a second before each exit.
	cmd.Env = slices.Concat(os.Environ(), variables, []string{"GORACE=atexit_sleep_ms=0"})
	output, err := cmd.CombinedOutput()
	return string(output), err
}

// helpOfFlag matches the short name, the long name, the kind of value and the default of a flag.
var helpOfFlag = regexp.MustCompile(`(?m)^ +(?:(-\w), )?(--[\w-]+)( \S+)?  .*?(?:\(default (.*)\))?$`)

// describeCommand describes a command and its subcommands from their help.
func describeCommand(t *testing.T, command ...string) (f facts) {
	name := strings.Join(append([]string{"pgsindi"}, command[1:]...), " ")
	help, err := run(t, nil, append(command, "--help")...)
	must(t, err)
	f.add("%s", name)

	invalid := []string{"PGSINDI_KERNEL=?"}
	_, flags, _ := strings.Cut(help, "\nFlags:\n")
	for _, match := range helpOfFlag.FindAllStringSubmatch(flags, -1) {
		short, long, takesValue, fallback := match[1], match[2], match[3] != "", match[4]
		switch {
		case !takesValue:
			f.add("%s %s is a switch", name, long)
		case fallback == "":
			f.add("%s %s takes a value", name, long)
		default:
			f.add("%s %s takes a value, by default %s", name, long, strings.Trim(fallback, `"`))
		}
		if short != "" {
			f.add("%s %s is short for %s", name, short, long)
		}
		invalid = append(invalid, "PGSINDI_"+strings.ToUpper(strings.ReplaceAll(long[2:], "-", "_"))+"=?")
	}
	// A command shows that it reads a variable by refusing its value. That leaves out the variables
	// that take any text, so the function serve uses those. Only "version" gets as far as the kernel.
	if name == "pgsindi version" {
		invalid = invalid[:1]
	}
	refusal, _ := run(t, invalid, command...)
	for _, variable := range findAll(`(?m)^(?:pgsindi: .*?)?(PGSINDI_\w+)`, refusal) {
		f.add("%s reads %s", name, variable)
	}

	_, subcommands, _ := strings.Cut(help, "\nAvailable Commands:\n")
	subcommands, _, _ = strings.Cut(subcommands, "\n\n")
	for _, subcommand := range findAll(`(?m)^  (\S+)`, subcommands) {
		f = append(f, describeCommand(t, append(slices.Clone(command), subcommand)...)...)
	}
	return f
}

// describeSchema describes what "pgsindi install" has created.
func describeSchema(t *testing.T, conn *pgx.Conn) facts {
	rows, _ := conn.Query(t.Context(), `
		SELECT format('function %s.%s(%s) returns %s, %s', pronamespace::regnamespace, proname,
		              pg_get_function_arguments(oid), pg_get_function_result(oid),
		              CASE provolatile WHEN 'i' THEN 'immutable' WHEN 's' THEN 'stable' ELSE 'volatile' END)
		       || CASE WHEN has_function_privilege('public', oid, 'EXECUTE') THEN ', for every role' ELSE '' END
		FROM pg_proc
		WHERE pronamespace IN ('sindi'::regnamespace, 'public'::regnamespace)
		  AND oid NOT IN (SELECT objid FROM pg_depend WHERE deptype = 'e') -- pgvector's
		UNION ALL
		SELECT format('%s %s column %s is %s %s', CASE relkind WHEN 'r' THEN 'table' ELSE 'view' END,
		              c.oid::regclass, attnum, attname, format_type(atttypid, atttypmod))
		       || CASE WHEN has_column_privilege('public', c.oid, attnum, 'SELECT') THEN ', for every role' ELSE '' END
		FROM pg_class c JOIN pg_attribute ON attrelid = c.oid AND attnum > 0 AND NOT attisdropped
		WHERE relnamespace = 'sindi'::regnamespace AND relkind IN ('r', 'v')
		UNION ALL
		SELECT 'publication ' || pubname FROM pg_publication`)
	lines, err := pgx.CollectRows(rows, pgx.RowTo[string])
	must(t, err)
	return lines
}

// serve starts a proxy and waits until it is ready. It returns a session through it, and the URL of its HTTP server.
func serve(t *testing.T, binary, upstream string) (session *pgx.Conn, site string) {
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	must(t, err)
	defer log.Close()
	proxy := exec.CommandContext(t.Context(), binary, "serve", "--pprof", "--build-wait", "1m", "--wait-timeout", "1m")
	proxy.Env = append(os.Environ(),
		"PGSINDI_UPSTREAM="+upstream, "PGSINDI_LISTEN=127.0.0.1:0", "PGSINDI_HTTP=127.0.0.1:0", "PGSINDI_LOG_FORMAT=json")
	proxy.Stdout, proxy.Stderr = log, log
	must(t, proxy.Start())
	t.Cleanup(func() { _ = proxy.Wait() })

	addressAfter := func(message string) string {
		var found []string
		pgtest.Eventually(t, "the log to say "+message, func() bool {
			text, _ := os.ReadFile(log.Name())
			found = findAll(`"msg":"`+message+`","address":"([^"]+)"`, string(text))
			return len(found) > 0
		})
		return found[0]
	}
	site = "http://" + addressAfter("serving HTTP")
	pgtest.Eventually(t, "the index", func() bool {
		status, _ := get(t, site+"/readyz")
		return status == http.StatusOK
	})
	return connect(t, "postgres://postgres@"+addressAfter("listening")+"/postgres?sslmode=disable"), site
}

// describeSession describes the columns of the status, and the settings. It tries each name that the
// source or a release mentions: if a search refuses nonsense as the value, the name is a setting.
func describeSession(t *testing.T, conn *pgx.Conn) (f facts) {
	status := conn.PgConn().ExecParams(t.Context(), "SHOW sindi.status", nil, nil, nil, nil).Read()
	must(t, status.Err)
	for i, column := range status.FieldDescriptions {
		typ, _ := conn.TypeMap().TypeForOID(column.DataTypeOID)
		f.add("SHOW sindi.status column %d is %s %s", i+1, column.Name, typ.Name)
	}

	const settingName = `\b(sindi\.[a-z_]+)`
	for _, name := range append(findInSource(t, settingName), findAll(settingName, released(t, "session")...)...) {
		accepts := func(value string) bool {
			execute(t, conn, "SELECT set_config($1, $2, false)", name, value)
			defer execute(t, conn, "RESET ALL")
			_, err := conn.Exec(t.Context(), search)
			return err == nil
		}
		if accepts("nonsense") {
			continue
		}
		f.add("setting %s", name)
		for _, value := range []string{"0.5", "1", "on", "off", "postgres", "error", "strong", "eventual"} {
			if accepts(value) {
				f.add("setting %s takes %s", name, value)
			}
		}
	}
	return f
}

// describeRoutes asks for each path that the source or a release mentions.
func describeRoutes(t *testing.T, site string) (f facts) {
	const route = `\bGET (/[\w/]*)`
	paths := append(findInSource(t, route), findAll(route, released(t, "routes")...)...)
	for _, path := range slices.Compact(slices.Sorted(slices.Values(paths))) {
		if status, _ := get(t, site+path+"?seconds=1"); status == http.StatusOK { // a profile would take 30 seconds
			f.add("GET %s", path)
		}
	}
	return f
}

// describeMetrics describes the metrics after both the index and Postgres have answered a search.
func describeMetrics(t *testing.T, conn *pgx.Conn, site string) (f facts) {
	execute(t, conn, search+" FOR UPDATE")
	var page string
	pgtest.Eventually(t, "the index to measure its recall", func() bool {
		execute(t, conn, search)
		_, page = get(t, site+"/metrics")
		return strings.Contains(page, "recall_measured")
	})
	parser := expfmt.NewTextParser(model.UTF8Validation)
	families, err := parser.TextToMetricFamilies(strings.NewReader(page))
	must(t, err)

	// Prometheus's library chooses these by platform and by version of Go, so one of each kind stands for the rest.
	ofRuntime := regexp.MustCompile(`^pgsindi_(go|process)_`)
	for name, family := range families {
		if ofRuntime.MatchString(name) && name != "pgsindi_go_goroutines" && name != "pgsindi_process_cpu_seconds_total" {
			continue
		}
		f.add("%s is a %s", name, strings.ToLower(family.GetType().String()))
		for _, metric := range family.GetMetric() {
			for _, label := range metric.GetLabel() {
				if label.GetName() == "kernel" { // its value depends on the CPU
					f.add("%s has the label kernel", name)
				} else {
					f.add("%s has the label %s=%q", name, label.GetName(), label.GetValue())
				}
			}
		}
	}
	return f
}

func connect(t *testing.T, url string) *pgx.Conn {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), url)
	must(t, err)
	t.Cleanup(func() { _ = conn.Close(context.Background()) })
	return conn
}

func execute(t *testing.T, conn *pgx.Conn, sql string, args ...any) {
	t.Helper()
	_, err := conn.Exec(t.Context(), sql, args...)
	must(t, err)
}

func get(t *testing.T, url string) (status int, body string) {
	t.Helper()
	response, err := http.Get(url)
	must(t, err)
	defer response.Body.Close()
	page, err := io.ReadAll(response.Body)
	must(t, err)
	return response.StatusCode, string(page)
}
