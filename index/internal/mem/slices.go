package mem

import "unsafe"

// Resize returns a slice of n elements whose values are undefined. It reuses the
// array of s if that is large enough.
func Resize[T any](s []T, n int) []T {
	if n > cap(s) {
		return make([]T, n, n+n/4)
	}
	return s[:n]
}

// Bytes returns the memory of s, without copying it.
func Bytes[T any](s []T) []byte {
	var element T
	return unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(s))), len(s)*int(unsafe.Sizeof(element)))
}

// String returns b as a string, without copying it. The string is valid only while b does not change.
func String(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }
