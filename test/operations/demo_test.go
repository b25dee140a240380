package operations

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pgsindi/pgsindi/internal/bigann"
	"github.com/pgsindi/pgsindi/internal/pgtest"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

// demoEnvironment has the demo use the tests' Postgres, and keep its files in dir.
func demoEnvironment(t *testing.T) (env []string, dir string) {
	t.Parallel()
	dir, err := os.MkdirTemp("", "demo")
	if err == nil {
		err = os.Chmod(dir, 0o755) // under root, Postgres runs as nobody
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return []string{"TMPDIR=" + dir, "PATH=" + harness.Cluster.Bin("") + ":" + os.Getenv("PATH")}, dir
}

func isEmpty(dir string) bool {
	entries, err := os.ReadDir(dir)
	return err == nil && len(entries) == 0
}

func TestDemoServesUntilItIsStopped(t *testing.T) {
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGKILL} {
		t.Run(signal.String(), func(t *testing.T) {
			env, dir := demoEnvironment(t)
			p := harness.Start(t, env, "demo", "--listen", "127.0.0.1:0")
			url := p.Await(`psql '(.*)'`)[1]
			postgres := p.Await(`throwaway Postgres .* on (\S+)\.`)[1]
			harness.WantMention(t, p.Output.String(), "A filtered search", "pg_create_logical_replication_slot", "with the index:", "without the index:")

			c := harness.Dial(t, url)
			c.Exec("SET sindi.fallback = error")
			harness.WantMention(t, c.Value(`SELECT description FROM docs ORDER BY sparse_ip(embedding, '{"cosine": 1}') LIMIT 1`), "cosine")
			harness.WantMention(t, c.Value(`EXPLAIN SELECT description FROM docs ORDER BY sparse_ip(embedding, '{"cosine": 1}') LIMIT 1`), "Strategy: top")
			harness.WantEqual(t, "its directory is empty while it runs", isEmpty(dir), false)

			if code := p.Stop(signal); signal == syscall.SIGINT {
				harness.WantEqual(t, "exit code", code, 0)
				harness.WantEqual(t, "its directory is empty when it exits", isEmpty(dir), true)
			}
			pgtest.Eventually(t, "its files to go", func() bool { return isEmpty(dir) })
			if conn, err := net.Dial("tcp", postgres); err == nil {
				_ = conn.Close()
				t.Error("its Postgres still listens")
			}
		})
	}
}

func TestDemoOnADataSet(t *testing.T) {
	env, dir := demoEnvironment(t)
	data := t.TempDir()
	rows := make([]bigann.Vector, 1000)
	for i := range rows {
		rows[i] = bigann.Vector{Terms: []int32{int32(i % 3)}, Weights: []float32{float32(i + 1)}}
	}
	write := func(name string, content []byte) {
		if err := os.WriteFile(filepath.Join(data, name), content, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	demo := func() string {
		output, err := harness.Run(env, "demo", "--once", "--listen", "127.0.0.1:0", "--data", data)
		harness.WantEqual(t, "its directory is empty", isEmpty(dir), true)
		return fmt.Sprint(strings.Join(strings.Fields(output), " "), err)
	}
	write(bigann.QueriesFile, bigann.EncodeCSR(3, rows[1:2]))
	write(bigann.BaseFile, bigann.EncodeCSR(3, rows)[:999])
	harness.WantMention(t, demo(), bigann.BaseFile, "exit status 1")
	write(bigann.BaseFile, bigann.EncodeCSR(3, rows))
	harness.WantMention(t, demo(), "Loading 100%", "1000 rows", " 997 97 1996.000 ", "<nil>")
}
