package harness

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"syscall"
)

// buildCache is the folder in which the test packages share one build. Tests run in test/<area>.
const buildCache = "../../.cache/test"

// buildBinary puts an up-to-date pgsindi in dir, and returns its path. The program
// has the race detector if the tests do.
//
// Each test package is a process of its own, and linking takes seconds. So all of them build
// to the same file, one at a time, and go build finds nothing to do for any but the first.
// Each then takes a copy, which a later build cannot change under its tests.
func buildBinary(dir string) (string, error) {
	// Without debugging information the link takes half as long. Stack traces do not need it.
	shared, flags := filepath.Join(buildCache, "pgsindi"), []string{"-ldflags=-w"}
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		shared, flags = shared+"-race", append(flags, "-race")
	}
	if err := os.MkdirAll(buildCache, 0o755); err != nil {
		return "", err
	}
	lock, err := os.Create(shared + ".lock")
	if err != nil {
		return "", err
	}
	defer lock.Close() // which releases the lock
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return "", fmt.Errorf("lock %s: %w", lock.Name(), err)
	}

	args := slices.Concat([]string{"build", "-o", shared}, flags, []string{"github.com/pgsindi/pgsindi/cmd/pgsindi"})
	if output, err := exec.Command("go", args...).CombinedOutput(); err != nil {
		return "", fmt.Errorf("go build: %w\n%s", err, output)
	}
	binary := filepath.Join(dir, "pgsindi")
	return binary, CopyTree(shared, binary)
}
