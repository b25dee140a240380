//go:build unix

package simd

import (
	"os"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

// guarded returns a copy of s next to a guard page, which faults when touched.
// The page follows the copy if atEnd is set, and otherwise precedes it.
func guarded[T any](t *testing.T, s []T, atEnd bool) []T {
	t.Helper()
	var element T
	size, page := len(s)*int(unsafe.Sizeof(element)), os.Getpagesize()
	usable := (size + page - 1) / page * page
	block, err := unix.Mmap(-1, 0, usable+2*page, unix.PROT_NONE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := unix.Munmap(block); err != nil {
			t.Error(err)
		}
	})
	if usable > 0 {
		if err := unix.Mprotect(block[page:page+usable], unix.PROT_READ|unix.PROT_WRITE); err != nil {
			t.Fatal(err)
		}
	}
	start := page
	if atEnd {
		start += usable - size
	}
	c := unsafe.Slice((*T)(unsafe.Pointer(&block[start])), len(s))
	copy(c, s)
	return c
}
