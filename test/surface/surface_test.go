// Package surface checks that all that a release offered is still offered.
//
// The files in the directory released describe the last release, one fact on each line. The
// tests describe the present source and program in the same words, and fail for each recorded
// line that is no longer true. New lines are allowed, so an addition needs no change here.
//
// "make record-release" records the present state as released. It only ever adds lines:
// to withdraw a promise, delete its line.
package surface

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
)

var (
	record = flag.Bool("record", false, "record the surface as released")
	source = flag.String("source", "../..", "the checkout to describe")
)

// facts are the lines that describe a part of the surface.
type facts []string

func (f *facts) add(format string, args ...any) {
	*f = append(*f, fmt.Sprintf(format, args...))
}

// missingFrom returns the facts that present lacks.
func (f facts) missingFrom(present facts) facts {
	return slices.DeleteFunc(slices.Clone(f), func(fact string) bool { return slices.Contains(present, fact) })
}

// released returns the recorded facts of one part of the surface.
func released(t *testing.T, part string) facts {
	t.Helper()
	text, err := os.ReadFile(filepath.Join("released", part+".txt"))
	if *record && errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	must(t, err)
	return strings.Split(strings.TrimSpace(string(text)), "\n")
}

// check fails the test for each released fact that present lacks. If there is none, -record records present.
func check(t *testing.T, part string, present facts) {
	t.Helper()
	missing := released(t, part).missingFrom(present)
	for _, fact := range missing {
		t.Errorf("released/%s.txt promises what has been removed or changed: %s", part, fact)
	}
	if *record && len(missing) == 0 {
		lines := slices.Compact(slices.Sorted(slices.Values(present)))
		must(t, os.WriteFile(filepath.Join("released", part+".txt"), []byte(strings.Join(lines, "\n")+"\n"), 0o644))
	}
}

// findInSource returns what the pattern's group matches in the product's Go files.
func findInSource(t *testing.T, pattern string) []string {
	t.Helper()
	var texts []string
	for _, dir := range append([]string{"cmd", "internal"}, libraries...) {
		must(t, filepath.WalkDir(filepath.Join(*source, dir), func(path string, _ fs.DirEntry, err error) error {
			if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
				return err
			}
			text, err := os.ReadFile(path)
			texts = append(texts, string(text))
			return err
		}))
	}
	return findAll(pattern, texts...)
}

// findAll returns what the pattern's group matches in the texts, without duplicates.
func findAll(pattern string, texts ...string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(strings.Join(texts, "\n"), -1) {
		found = append(found, match[1])
	}
	slices.Sort(found)
	return slices.Compact(found)
}

// raceFlag has the go command reuse what it compiled for this test.
func raceFlag() string {
	info, _ := debug.ReadBuildInfo()
	return fmt.Sprint("-race=", slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}))
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// The names of the reasons are values of a metric's label. Some reasons take a fault
// to provoke, so they are read from their declarations and not from a running proxy.
func TestFallbackReasons(t *testing.T) {
	t.Parallel()
	check(t, "reasons", findInSource(t, `(?:\bReason\{(?:Name:\s*)?|\breason\()"(\w+)"`))
}
