// Package simd holds the kernels of the index, which are the inner loops of a
// search. Each kernel exists at three levels: AVX-512, AVX2 and portable Go.
//
// When the program starts, the package chooses the best level that the CPU
// supports, unless the environment variable PGSINDI_KERNEL names another.
// Architectures other than amd64, and builds with the purego tag, have only the
// portable level. [Kernel] and [Err] report the choice.
//
// The other exported names exist for package index. They follow its memory
// layout and change when that layout does, so other programs should not use them.
//
// The package knows nothing of keys, segments, scores or Postgres.
//
// Invariants:
//   - The level never changes while the program runs.
//   - All levels give the same results, except for the order in which Reorder
//     adds its products.
//   - The kernels do not check their arguments. Given arguments that meet its
//     contract, a kernel reads and writes nothing outside them.
package simd

import (
	"fmt"
	"os"
	"strings"
)

//go:generate go run -C gen . -out ../kernels_amd64.s

const variable = "PGSINDI_KERNEL"

var active, errChoice = choose(os.Getenv(variable), supported())

// Kernel names the level in use: "avx512", "avx2" or "portable".
func Kernel() string { return active.name }

// Err reports a PGSINDI_KERNEL that is unknown, or that this CPU or build cannot
// run. The best supported level is then in use.
func Err() error { return errChoice }

// choose returns the level with the given name, or the best level if the name is
// empty or unknown. The levels are sorted best first.
func choose(name string, levels []Kernels) (Kernels, error) {
	var names []string
	for _, level := range levels {
		if name == "" || name == level.name {
			return level, nil
		}
		names = append(names, level.name)
	}
	return levels[0], fmt.Errorf("%s=%q is not a kernel that this CPU and build can run: unset it, or use one of %s",
		variable, name, strings.Join(names, ", "))
}
