package test

import (
	"fmt"
	"runtime"
	"strings"
	"testing"

	"github.com/pgsindi/pgsindi/internal/schema"
)

func TestVersionDescribesTheBuild(t *testing.T) {
	t.Parallel()
	output, err := pgsindi([]string{"PGSINDI_KERNEL=portable"}, "version")
	if err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	// packaging/dist names the packages after the second word.
	first, rest, _ := strings.Cut(output, "\n")
	if !strings.HasPrefix(first, "pgsindi v") && first != "pgsindi (devel)" {
		t.Errorf("the first line is %q", first)
	}
	short, _ := pgsindi(nil, "--version")
	wantEqual(t, "--version", short, first+"\n")
	wantEqual(t, "the other lines", rest,
		fmt.Sprintf("go      %s %s/%s\nkernel  portable\nschema  %d\n", runtime.Version(), runtime.GOOS, runtime.GOARCH, schema.Version))
}

func TestCompletionScripts(t *testing.T) {
	t.Parallel()
	// packaging/dist puts the first three in the packages.
	for _, shell := range []string{"bash", "zsh", "fish", "powershell"} {
		script, err := pgsindi(nil, "completion", shell)
		must(t, err)
		wantMention(t, script, "__complete")
	}
}

func TestVersionReportsAKernelThatCannotRun(t *testing.T) {
	t.Parallel()
	output, err := pgsindi([]string{"PGSINDI_KERNEL=mmx"}, "version")
	if err == nil {
		t.Error("it succeeded")
	}
	wantMention(t, output, "\nkernel  ", `PGSINDI_KERNEL="mmx"`, "portable")
}
