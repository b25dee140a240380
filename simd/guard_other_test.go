//go:build !unix

package simd

import (
	"slices"
	"testing"
)

// guarded has no guard pages on this system.
func guarded[T any](_ *testing.T, s []T, _ bool) []T { return slices.Clone(s) }
