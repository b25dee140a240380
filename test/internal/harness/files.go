package harness

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"
)

func CopyTree(from, to string) error {
	return errors.Join(os.RemoveAll(to), exec.Command("cp", "-a", from, to).Run())
}

// The first release wrote both of these: one with "pgsindi install --print", and the other as its --data-dir.
const FirstInstall, FirstCheckpoint = "../testdata/install-v1.sql", "../testdata/checkpoint-v1"

func FileText(t *testing.T, path string) string {
	content, err := os.ReadFile(path)
	Must(t, err)
	return string(content)
}

// OpenDir returns a directory that a server's user can write to, with a path short enough for a socket.
func OpenDir(t testing.TB) string {
	dir, err := os.MkdirTemp("", "pgsindi")
	Must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	Must(t, os.Chmod(dir, 0o777))
	return dir
}

// SQLBlocks matches a block of SQL in a page of the manual.
var SQLBlocks = regexp.MustCompile("(?s)```sql\n(.*?)```")

var (
	IsSearch = regexp.MustCompile(`(?s)^(SELECT|WITH).*ORDER BY (sparse_ip|embedding <#>)`)
	Links    = regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]+))?\)`)
)

func Pages(t *testing.T) map[string]string {
	paths, _ := filepath.Glob("../../docs/*.md")
	texts := map[string]string{}
	for _, path := range append(paths, "../../README.md", "../../test/peers/README.md") {
		text, err := os.ReadFile(path)
		Must(t, err)
		texts[path] = string(text)
	}
	return texts
}
