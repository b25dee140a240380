//go:build !purego

package simd

import (
	"slices"
	"testing"

	"golang.org/x/sys/cpu"
)

// A level that supported failed to detect would never be tested, so this test
// checks the detection against a second library.
func TestEveryLevelOfTheCPUIsOffered(t *testing.T) {
	for name, want := range map[string]bool{"avx512": cpu.X86.HasAVX512BW, "avx2": cpu.X86.HasAVX2, "portable": true} {
		if got := slices.ContainsFunc(supported(), func(level Kernels) bool { return level.name == name }); got != want {
			t.Errorf("%s is offered: %v, want %v", name, got, want)
		}
	}
}
