//go:build !purego

package simd

import (
	"slices"
	"testing"

	"golang.org/x/sys/cpu"

	"github.com/pgsindi/pgsindi/internal/kernel"
)

// A level that went undetected would also go untested, so a second reading of cpuid must agree.
func TestEveryLevelOfTheCPUIsOffered(t *testing.T) {
	for name, want := range map[string]bool{"avx512": cpu.X86.HasAVX512BW, "avx2": cpu.X86.HasAVX2, "portable": true} {
		if got := slices.ContainsFunc(supported(), func(level kernel.Set) bool { return level.Name == name }); got != want {
			t.Errorf("%s is offered: %v, want %v", name, got, want)
		}
	}
}
