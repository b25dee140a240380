package localpg

import (
	"context"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
)

// The major versions that pgsindi supports.
const oldestMajor, newestMajor = 14, 18

// installPatterns are where packages put Postgres without adding it to PATH.
var installPatterns = []string{
	"/usr/lib/postgresql/*/bin", // Debian, Ubuntu
	"/usr/pgsql-*/bin",          // Red Hat, Fedora
	"/usr/lib/postgresql*/bin",  // SUSE
	"/usr/libexec/postgresql*",  // Alpine
	"/usr/local/pgsql/bin",      // built from source
	"/opt/homebrew/opt/postgresql*/bin",
	"/usr/local/opt/postgresql*/bin",
	"/Applications/Postgres.app/Contents/Versions/*/bin",
}

var versionPattern = regexp.MustCompile(`\(PostgreSQL\) (\d+)`)

func (b *sandbox) chooseBinDir(ctx context.Context, options Options) (string, error) {
	if options.BinDir != "" {
		return filepath.Abs(options.BinDir)
	}
	for _, dir := range candidateDirs() {
		if b.usable(ctx, dir) {
			return dir, nil
		}
	}
	return b.fetch(ctx, options.OnFetch)
}

// candidateDirs lists the directories that hold initdb: first those on PATH, and then
// the matches of each of installPatterns, newest first.
func candidateDirs() []string {
	dirs := filepath.SplitList(os.Getenv("PATH"))
	for _, pattern := range installPatterns {
		matches, _ := filepath.Glob(pattern)
		slices.Reverse(matches)
		dirs = append(dirs, matches...)
	}
	var candidates []string
	for _, dir := range dirs {
		if initdb, err := filepath.EvalSymlinks(filepath.Join(dir, "initdb")); err == nil && filepath.IsAbs(dir) {
			candidates = append(candidates, filepath.Dir(initdb))
		}
	}
	return candidates
}

// usable reports whether dir holds a supported server that the sandbox's owner can run.
func (b *sandbox) usable(ctx context.Context, dir string) bool {
	output, err := b.command(ctx, filepath.Join(dir, "postgres"), "--version").Output()
	match := versionPattern.FindSubmatch(output)
	if err != nil || match == nil {
		return false
	}
	major, err := strconv.Atoi(string(match[1]))
	return err == nil && oldestMajor <= major && major <= newestMajor
}
