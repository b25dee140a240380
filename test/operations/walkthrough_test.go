package operations

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/pgsindi/pgsindi/internal/pgtest"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

var (
	codeBlocks = regexp.MustCompile("(?s)```(\\w+)\n(.*?)```")
	// incidental matches what differs between machines and between runs.
	incidental = regexp.MustCompile(`(avx512|avx2|portable)(, on .*)?|Postgres [\d.]+|\d+ of \d+ are|[\d.]+ ([KMGT]i)?B\b|(bytes +\||Candidates:) \d+|(time|took|address)=\S+`)
	// padding matches the spaces and rules that psql fits to its columns.
	padding = regexp.MustCompile(`(?m) +$|( ) +|(-)-+`)
)

// The test follows the walk-through as a reader would, with psql. Each block of
// text on that page must be the output of the block before it.
func TestWalkThrough(t *testing.T) {
	t.Parallel()
	r := &reader{t: t, pg: harness.OwnServer(t, pgtest.Options{HBA: []string{"host all app,replicator 127.0.0.1/32 scram-sha-256"}})}
	var output string
	for _, block := range codeBlocks.FindAllStringSubmatch(harness.FileText(t, "../../docs/walkthrough.md"), -1) {
		switch language, text := block[1], block[2]; language {
		case "sh":
			for line := range strings.Lines(text) {
				output = r.shell(line)
			}
		case "sql":
			output = r.psql(text)
		case "text":
			if !showsOutput(text, output) {
				t.Errorf("the page shows:\n%s\nbut the output is:\n%s", text, output)
			}
		default:
			t.Fatalf("the test cannot run a block of %s", language)
		}
	}
	harness.WantMention(t, r.psql("SHOW sindi.status"), "searches: 3 answered, 1 left to Postgres")
}

// showsOutput reports whether a page's text matches an output. A line of three dots stands for any lines.
func showsOutput(text, output string) bool {
	normalize := func(s string) string { return padding.ReplaceAllString(incidental.ReplaceAllString(s, "*"), "$1$2") }
	pattern := strings.ReplaceAll(regexp.QuoteMeta(normalize(text)), `\.\.\.`+"\n", `(.*\n)*`)
	return regexp.MustCompile(`^` + pattern + `\s*$`).MatchString(normalize(output))
}

// A reader holds the state of the terminals in which the walk-through is followed.
type reader struct {
	t         *testing.T
	pg        *pgtest.Server
	proxyAddr string
	env       []string
	url       string // that psql is connected to
}

// shell runs one command line, with the test's own addresses in place of the page's, and returns its output.
func (r *reader) shell(line string) string {
	words := strings.Fields(strings.NewReplacer("@localhost:6432/", "@"+r.proxyAddr+"/", "@localhost/", "@"+r.pg.Addr()+"/").Replace(line))
	switch command, args := words[0], words[1:]; {
	case command == "export":
		r.env = append(r.env, args...)
	case command == "psql":
		r.url = args[0]
	case command == "pgsindi" && args[0] == "serve":
		proxy := harness.Start(r.t, r.env, append(args, "--listen", "127.0.0.1:0")...)
		r.proxyAddr = proxy.Await(`msg=listening address=(\S+)`)[1]
		return proxy.Await(`(?s).*msg="index ready"[^\n]*\n`)[0]
	case command == "pgsindi":
		output, err := harness.Run(r.env, args...)
		if err != nil {
			r.t.Fatalf("%s: %v\n%s", line, err, output)
		}
		return output
	default:
		r.t.Fatalf("the test cannot run %s", line)
	}
	return ""
}

func (r *reader) psql(script string) string {
	cmd := exec.Command(r.pg.Bin("psql"), "--no-psqlrc", "--no-password", r.url)
	cmd.Env, cmd.Stdin = append(append(os.Environ(), "LC_ALL=C"), r.env...), strings.NewReader(script)
	output, err := cmd.CombinedOutput()
	if err != nil {
		r.t.Fatalf("psql: %v\n%s", err, output)
	}
	return string(output)
}
