// Package mem manages the memory of the index's large arrays, most of which lies
// outside the Go heap, in an Arena or in a mapped File. It knows nothing of what the arrays hold.
//
// The garbage collector does not look inside an Arena, so an array in one must
// hold no pointers, and must not be touched after Free.
package mem

import "unsafe"

// An arena of at least minMapping bytes is mapped from the operating system. The
// garbage collector then does not count it toward its heap goal, and Free
// returns it to the system at once.
const minMapping = 256 << 10

// hugePage is the alignment that a mapped block needs to start with a huge page.
const hugePage = 2 << 20

// An Arena is one zeroed block of memory, from which arrays are allocated in turn.
type Arena struct {
	block   []byte
	used    int
	mapping []byte // contains block, or is nil if that is on the Go heap
}

// NewArena returns an arena of size bytes, which must be at least the sum of
// SizeOf over the arrays that will be allocated from it.
func NewArena(size int) Arena {
	if size >= minMapping {
		// The bytes around the block are never touched, and so take no memory.
		if mapping, ok := mapMemory(size + hugePage); ok {
			block := mapping[-uintptr(unsafe.Pointer(&mapping[0]))%hugePage:][:size:size]
			adviseHugePages(block)
			return Arena{block: block, mapping: mapping}
		}
	}
	return Arena{block: Bytes(make([]uint64, size/8))}
}

// Block returns the arena's memory, or nil after Free.
func (a *Arena) Block() []byte { return a.block }

// Free invalidates every array in the arena.
func (a *Arena) Free() {
	if a.mapping != nil {
		unmapMemory(a.mapping)
	}
	*a = Arena{}
}

// SizeOf returns the bytes that n elements take in an arena, where each array is padded to a multiple of 8.
func SizeOf[T any](n int) int {
	var element T
	return (n*int(unsafe.Sizeof(element)) + 7) &^ 7
}

// Size returns the bytes that a copy of s takes in an arena.
func Size[T any](s []T) int { return SizeOf[T](len(s)) }

// Alloc returns n zeroed elements from the arena, or nil if n is 0.
func Alloc[T any](a *Arena, n int) []T {
	if n == 0 {
		return nil
	}
	array := a.block[a.used:][:SizeOf[T](n)]
	a.used += len(array)
	return unsafe.Slice((*T)(unsafe.Pointer(&array[0])), n)
}

// Clone copies s into the arena.
func Clone[T any](a *Arena, s []T) []T {
	c := Alloc[T](a, len(s))
	copy(c, s)
	return c
}
