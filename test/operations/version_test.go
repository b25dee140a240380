package operations

import (
	"fmt"
	"runtime"
	"strings"
	"testing"

	"github.com/pgsindi/pgsindi/internal/schema"
	"github.com/pgsindi/pgsindi/test/internal/harness"
)

func TestVersionDescribesTheBuild(t *testing.T) {
	t.Parallel()
	output, err := harness.Run([]string{"PGSINDI_KERNEL=portable"}, "version")
	if err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	// packaging/dist names the packages after the second word.
	first, rest, _ := strings.Cut(output, "\n")
	if !strings.HasPrefix(first, "pgsindi v") && first != "pgsindi (devel)" {
		t.Errorf("the first line is %q", first)
	}
	short, _ := harness.Run(nil, "--version")
	harness.WantEqual(t, "--version", short, first+"\n")
	harness.WantEqual(t, "the other lines", rest,
		fmt.Sprintf("go      %s %s/%s\nkernel  portable\nschema  %d\n", runtime.Version(), runtime.GOOS, runtime.GOARCH, schema.Version))
}

func TestCompletionScripts(t *testing.T) {
	t.Parallel()
	// packaging/dist puts the first three in the packages.
	for _, shell := range []string{"bash", "zsh", "fish", "powershell"} {
		script, err := harness.Run(nil, "completion", shell)
		harness.Must(t, err)
		harness.WantMention(t, script, "__complete")
	}
}

func TestVersionReportsAKernelThatCannotRun(t *testing.T) {
	t.Parallel()
	output, err := harness.Run([]string{"PGSINDI_KERNEL=mmx"}, "version")
	if err == nil {
		t.Error("it succeeded")
	}
	harness.WantMention(t, output, "\nkernel  ", `PGSINDI_KERNEL="mmx"`, "portable")
}
