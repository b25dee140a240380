//go:build !amd64 || purego

package simd

func supported() []Kernels { return []Kernels{portable} }
