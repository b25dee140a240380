// Package simd holds the AVX-512 and AVX2 kernels of the index, and chooses
// among them and their portable twins when the program starts.
//
// The best level that the CPU supports is used, unless the environment variable
// PGSINDI_KERNEL names another. Other architectures than amd64, and builds with
// the purego tag, have only the portable level. The choice never changes while
// the program runs, and affects speed alone.
//
// The package knows nothing of vectors, keys or Postgres. Given arguments that
// meet its contract, no kernel reads or writes outside their slices.
package simd

import (
	"fmt"
	"os"
	"strings"

	"github.com/pgsindi/pgsindi/internal/kernel"
)

//go:generate go run -C gen . -out ../kernels_amd64.s

const variable = "PGSINDI_KERNEL"

var errChoice error

func init() {
	kernel.Active, errChoice = choose(os.Getenv(variable), supported())
}

// Kernel names the level in use: "avx512", "avx2" or "portable".
func Kernel() string { return kernel.Active.Name }

// Err reports a PGSINDI_KERNEL that is unknown, or that this CPU or build cannot
// run. The best supported level is then in use.
func Err() error { return errChoice }

// choose picks from levels, which are sorted best first.
func choose(name string, levels []kernel.Set) (kernel.Set, error) {
	var names []string
	for _, level := range levels {
		if name == "" || name == level.Name {
			return level, nil
		}
		names = append(names, level.Name)
	}
	return levels[0], fmt.Errorf("%s=%q is not a kernel that this CPU and build can run: unset it, or use one of %s",
		variable, name, strings.Join(names, ", "))
}
