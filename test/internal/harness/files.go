package harness

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"
)

// CopyTree replaces the file or folder to with a copy of from, and keeps owners and modes.
func CopyTree(from, to string) error {
	return errors.Join(os.RemoveAll(to), exec.Command("cp", "-a", from, to).Run())
}

const (
	// FirstInstall is the script that the first release printed for "pgsindi install --print".
	FirstInstall = "../testdata/install-v1.sql"
	// FirstCheckpoint is a data directory that the first release wrote.
	FirstCheckpoint = "../testdata/checkpoint-v1"
)

// FileText returns the content of a file.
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

// IsSearch matches a statement of the manual that the index should answer, and Links matches a link to another page.
var (
	IsSearch = regexp.MustCompile(`(?s)^(SELECT|WITH).*ORDER BY (sparse_ip|embedding <#>)`)
	Links    = regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]+))?\)`)
)

// Pages returns the text of each page of the manual, by its path.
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
