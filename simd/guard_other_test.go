//go:build !unix

package simd

import (
	"slices"
	"testing"
)

// guarded returns a plain copy of s, because this system has no guard pages.
func guarded[T any](_ *testing.T, s []T, _ bool) []T { return slices.Clone(s) }
