package clients

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// Each code block in the guide to drivers must be lines of the program that the line before it links to, in order.
func TestClientsPageQuotesThePrograms(t *testing.T) {
	t.Parallel()
	read := func(path string) string {
		text, err := os.ReadFile(filepath.Join("../../docs", path))
		if err != nil {
			t.Fatal(err)
		}
		return string(text)
	}
	unindented := func(text string) (lines []string) {
		for line := range strings.Lines(text) {
			lines = append(lines, strings.TrimSpace(line))
		}
		return lines
	}

	_, page, _ := strings.Cut(read("guides.md"), "\n## Search from your language\n")
	snippets := regexp.MustCompile("\\]\\((\\.\\./test/clients/[^)]+)\\).*\n\n```.*\n((?s:.*?))```").FindAllStringSubmatch(page, -1)
	if blocks := strings.Count(page, "```") / 2; blocks == 0 || len(snippets) != blocks {
		t.Fatalf("%d of %d code blocks follow a link to their program", len(snippets), blocks)
	}
	for _, snippet := range snippets {
		path := snippet[1]
		rest := unindented(read(path))
		for _, line := range unindented(snippet[2]) {
			at := slices.Index(rest, line)
			if at < 0 {
				t.Errorf("%s lacks this line, or has it earlier: %s", path, line)
			}
			rest = rest[at+1:]
		}
	}
}
