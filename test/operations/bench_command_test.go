package operations

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/bigann"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

// A benchLine is a line of pgsindi bench --json.
type benchLine struct {
	Engine, Via, Type, Setting string
	Recall, QPS                float64
	Ratios                     map[string]float64
	WritesPerSecond            float64 `json:"writes_per_second"`
}

// bench runs one round, and returns the lines by route and setting, and the progress.
func bench(t *testing.T, args ...string) (lines map[string]benchLine, progress string) {
	t.Helper()
	var stderr bytes.Buffer
	cmd := exec.Command(harness.Binary, append([]string{"bench", "--json", "--rounds", "1"}, args...)...)
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	if err != nil {
		t.Fatalf("bench: %v\n%s", err, &stderr)
	}
	lines = map[string]benchLine{}
	for text := range bytes.Lines(stdout) {
		var l benchLine
		if err := json.Unmarshal(text, &l); err != nil || l.QPS <= 0 {
			t.Fatalf("line %s: %v", text, err)
		}
		harness.WantMention(t, string(text), strings.Fields(`"recall": "kernel": "k": "threads": "p50_ms": "p99_ms": "build_seconds":
			"index_bytes": "resident_bytes": "peak_bytes": "rows": "cpu":`)...)
		lines[fmt.Sprintf("%s %s%s: %s", l.Engine, l.Via, strings.TrimRight(" "+l.Type, " "), l.Setting)] = l
	}
	return lines, stderr.String()
}

// wantExact checks that the lines are there, with a recall of 1 and the named ratios.
func wantExact(t *testing.T, lines map[string]benchLine, ratios map[string]string) {
	t.Helper()
	for name, ratio := range ratios {
		if l := lines[name]; l.Recall != 1 || ratio != "" && l.Ratios[ratio] <= 0 {
			t.Errorf("%s: got %+v, want a recall of 1 and the ratio %q, among %v", name, l, ratio, lines)
		}
	}
}

func TestBenchBeyondMemory(t *testing.T) {
	t.Parallel()
	lines, _ := bench(t, "--beyond-memory", "--rows", "3000", "--queries", "6", "-k", "5")
	wantExact(t, lines, map[string]string{
		"pgsindi index: exact":                 "",
		"pgsindi index: exact memory=1/2 warm": "read_to_disk_bytes",
		"pgsindi index: exact memory=1/4 warm": "qps_to_in_memory",
		"pgsindi index: exact memory=1/4 cold": "qps_to_in_memory",
	})
}

// awkwardSet has empty rows, an empty query, negative scores and many ties.
func awkwardSet(t *testing.T) (dir string) {
	dir = t.TempDir()
	rows := make([]bigann.Vector, 300)
	for i := range rows {
		if i%10 > 0 {
			rows[i] = bigann.Vector{Terms: []int32{int32(i % 3), 3}, Weights: []float32{float32(i%7 - 3), 1}}
		}
	}
	writeFile(t, dir, bigann.BaseFile, bigann.EncodeCSR(5, rows))
	writeFile(t, dir, bigann.QueriesFile, bigann.EncodeCSR(5, []bigann.Vector{
		{}, rows[1], {Terms: []int32{3}, Weights: []float32{-1}}, {Terms: []int32{4}, Weights: []float32{1}},
	}))
	return dir
}

func writeFile(t *testing.T, dir, name string, content []byte) {
	t.Helper()
	if err := os.WriteFile(filepath.Join(dir, name), content, 0o600); err != nil {
		t.Fatal(err)
	}
}

func readFile(t *testing.T, dir, name string) []byte {
	t.Helper()
	content, err := os.ReadFile(filepath.Join(dir, name))
	if err != nil {
		t.Fatal(err)
	}
	return content
}

func wantBenchError(t *testing.T, want string, args ...string) {
	t.Helper()
	output, err := harness.Run([]string{"GORACE=atexit_sleep_ms=0"}, append([]string{"bench"}, args...)...)
	harness.WantMention(t, fmt.Sprint(output, err), want, "exit status 1")
}

func TestBenchOfTheIndex(t *testing.T) {
	t.Parallel()
	dir := awkwardSet(t)
	lines, _ := bench(t, "--data", dir, "--threads", "5", "--update")
	wantExact(t, lines, map[string]string{
		"pgsindi index: effort=1":            "",
		"pgsindi index: recall=0.99":         "qps_to_best_effort",
		"pgsindi index: recall=0.99 updated": "qps_to_fresh",
		"pgsindi index: exact":               "",
	})

	// Now k exceeds both the saved truth's depth and the rows.
	saved := readFile(t, dir, bigann.TruthFile)
	output, err := harness.Run(nil, "bench", "--data", dir, "--rounds", "1", "-k", "1000")
	harness.WantMention(t, fmt.Sprint(strings.Join(strings.Fields(output), " "), err), "for this run only", "pgsindi index exact 1.0000", "<nil>")
	harness.WantEqual(t, "truth.gt is unchanged", bytes.Equal(readFile(t, dir, bigann.TruthFile), saved), true)
}

func TestBenchWhereTruthCannotBeSaved(t *testing.T) {
	t.Parallel()
	dir := awkwardSet(t)
	if err := os.Symlink("elsewhere", filepath.Join(dir, bigann.TruthFile)); err != nil {
		t.Fatal(err)
	}
	_, progress := bench(t, "--data", dir, "--queries", "1")
	harness.WantMention(t, progress, "serves this run only")
}

func TestBenchFlagsOverruleTheUpstreamVariable(t *testing.T) {
	t.Parallel()
	output, err := harness.Run([]string{"PGSINDI_UPSTREAM=not a URL"}, "bench", "--data", awkwardSet(t), "--rounds", "1", "--update")
	harness.WantMention(t, fmt.Sprint(output, err), "updated", "<nil>")
}

func TestBenchNoticesSwappedFiles(t *testing.T) {
	t.Parallel()
	dir := awkwardSet(t)
	base, queries := readFile(t, dir, bigann.BaseFile), readFile(t, dir, bigann.QueriesFile)
	writeFile(t, dir, bigann.BaseFile, queries)
	writeFile(t, dir, bigann.QueriesFile, base)
	_, progress := bench(t, "--data", dir, "--prepare")
	harness.WantMention(t, progress, "swapped?")
}

func TestBenchRefusesBadInput(t *testing.T) {
	t.Parallel()
	for flags, want := range map[string]string{
		"-k 0": "--k is 0", "--threads -1": "--threads is -1", "--synthetic dense": "lexical, topical, uniform",
		"--data . --rows 5": "--synthetic", "--prepare": "--data", "--type jsonb": "--upstream", "--type text": "sparsevec or jsonb",
	} {
		wantBenchError(t, want, strings.Fields(flags)...)
	}

	dir, other := t.TempDir(), t.TempDir()
	generate := []string{"--prepare", "--synthetic", "uniform", "--rows", "200", "--queries", "5", "--data"}
	bench(t, append(generate, dir)...)
	bench(t, append(generate, dir)...)
	bench(t, append(generate, other, "--seed", "2")...)
	wantBenchError(t, "exists with other content", append(generate, dir, "--seed", "2")...)

	writeFile(t, dir, bigann.TruthFile, readFile(t, other, bigann.TruthFile))
	wantBenchError(t, filepath.Join(dir, bigann.TruthFile), "--data", dir)
	for _, content := range [][]byte{readFile(t, dir, bigann.BaseFile)[:9999], bigann.EncodeCSR(1, nil)} {
		dir := awkwardSet(t)
		writeFile(t, dir, bigann.BaseFile, content)
		wantBenchError(t, filepath.Join(dir, bigann.BaseFile), "--data", dir)
	}
}

// objects lists what a benchmark might leave in a database, or take from it.
const objects = `SELECT nspname::text FROM pg_namespace UNION ALL SELECT oid::regclass::text FROM pg_class
	UNION ALL SELECT oid::regprocedure::text FROM pg_proc WHERE oid > 16383 UNION ALL SELECT pubname FROM pg_publication
	UNION ALL SELECT prrelid::text FROM pg_publication_rel ORDER BY 1`

func TestBenchThroughSQL(t *testing.T) {
	s := harness.NewSite(t).Docs("jsonb", 100)
	before := s.Admin.Value(objects)
	lines, _ := bench(t, "--data", awkwardSet(t), "-k", "10", "--threads", "2", "--upstream", s.PG.URL("postgres", s.Database))
	wantExact(t, lines, map[string]string{
		"pgsindi sql sparsevec: recall=0.9":                "",
		"pgsindi sql sparsevec: recall=0.99":               "p50_to_budget",
		"pgsindi sql sparsevec: exact":                     "",
		"pgsindi sql sparsevec: recall=0.99 inline":        "p50_to_prepared",
		"pgsindi sql sparsevec: recall=0.99 filtered":      "qps_to_scan",
		"pgsindi sql sparsevec: recall=0.99 beside writes": "p99_to_idle",
		"pgsindi sql jsonb: recall=0.99":                   "p50_to_sparsevec",
		"pgsindi index: recall=0.99":                       "",
		"postgres sql sparsevec: fetch by key":             "",
		"postgres sql sparsevec: scan":                     "",
	})
	harness.WantEqual(t, "there were writes", lines["pgsindi sql sparsevec: recall=0.99 beside writes"].WritesPerSecond > 0, true)
	harness.WantEqual(t, "the database is as it was", s.Admin.Value(objects) == before, true)
	harness.WantEqual(t, "indexes", s.Admin.Value("SELECT relation FROM sindi.indexes"), "docs")
}

func TestBenchOfFilters(t *testing.T) {
	s := harness.NewSite(t)
	args := []string{"--data", awkwardSet(t), "-k", "10", "--filters", "--upstream", s.PG.URL("postgres", s.Database), "--hnsw"}
	iterative := !strings.HasPrefix(s.Admin.Value("SELECT extversion FROM pg_extension WHERE extname = 'vector'"), "0.7.")
	if !iterative {
		wantBenchError(t, "pgvector 0.8 or later", args...)
		args = args[:len(args)-1]
	}
	lines, _ := bench(t, args...)
	for _, share := range []string{"50%", "1%", "0%"} {
		wantExact(t, lines, map[string]string{
			"pgsindi sql sparsevec: recall=0.99 " + share + " by_btree": "p50_to_allowance",
			"pgsindi sql sparsevec: recall=0.99 " + share + " by_label": "p50_to_unfiltered",
			"postgres sql sparsevec: " + share + " alone":               "",
		})
		harness.WantEqual(t, "there is a line for HNSW", lines["postgres sql sparsevec: "+share+" hnsw"].QPS > 0, iterative)
	}
}

func TestBenchLeavesABareDatabaseBare(t *testing.T) {
	t.Parallel()
	s, data := harness.EmptySite(t, harness.Cluster), awkwardSet(t)
	s.Admin.Exec("DROP EXTENSION vector")
	before := s.Admin.Value(objects)
	as := func(role string, flags ...string) []string {
		return append([]string{"--data", data, "--upstream", s.PG.URL(role, s.Database)}, flags...)
	}

	wantBenchError(t, "REPLICATION", as(s.Owner)...)
	s.Admin.Exec("ALTER ROLE " + s.Owner + " REPLICATION")
	wantBenchError(t, "CREATE EXTENSION vector", as(s.Owner, "--type", "sparsevec")...)
	s.Admin.Exec("CREATE PUBLICATION everything FOR ALL TABLES")
	wantBenchError(t, "its subscribers", as(s.Owner)...)
	s.Admin.Exec("DROP PUBLICATION everything")
	harness.WantEqual(t, "the database is as it was, after errors", s.Admin.Value(objects) == before, true)

	p := harness.Start(t, nil, append([]string{"bench"}, as(s.Owner, "--rounds", "1000")...)...)
	p.Await("Round 2 ")
	wantBenchError(t, "another pgsindi bench", as(s.Owner)...)
	harness.WantEqual(t, "exit code", p.Stop(syscall.SIGINT), 1)
	harness.WantMention(t, p.Output.String(), "for this run only", "jsonb only", "interrupted")
	harness.WantEqual(t, "the database is as it was, after Ctrl-C", s.Admin.Value(objects) == before, true)
}
