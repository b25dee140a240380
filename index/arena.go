package index

import "unsafe"

// minMapping is the size from which an arena is mapped from the operating
// system. The collector then neither counts it toward its heap goal nor delays
// its return.
const minMapping = 256 << 10

// An arena is one zeroed block, cut into arrays that hold no pointers.
type arena struct {
	block  []byte
	used   int
	mapped bool
}

// newArena takes the sum of the footprints of the arrays to come.
func newArena(size int) arena {
	if size >= minMapping {
		if block, ok := mapMemory(size); ok {
			return arena{block: block, mapped: true}
		}
	}
	words := make([]uint64, size/8)
	return arena{block: unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(words))), size)}
}

// free ends the life of every array in the arena.
func (a *arena) free() {
	if a.mapped {
		unmapMemory(a.block)
	}
	*a = arena{}
}

func footprintOf[T any](n int) int {
	var element T
	return (n*int(unsafe.Sizeof(element)) + 7) &^ 7
}

func footprint[T any](s []T) int { return footprintOf[T](len(s)) }

func carve[T any](a *arena, n int) []T {
	if n == 0 {
		return nil
	}
	piece := a.block[a.used:][:footprintOf[T](n)]
	a.used += len(piece)
	return unsafe.Slice((*T)(unsafe.Pointer(&piece[0])), n)
}

func clone[T any](a *arena, s []T) []T {
	c := carve[T](a, len(s))
	copy(c, s)
	return c
}

// resized returns n elements of undefined value, in the array of s if they fit.
func resized[T any](s []T, n int) []T {
	if n > cap(s) {
		return make([]T, n, n+n/4)
	}
	return s[:n]
}
