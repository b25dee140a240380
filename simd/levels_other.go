//go:build !amd64 || purego

package simd

import "github.com/pgsindi/pgsindi/internal/kernel"

func supported() []kernel.Set { return []kernel.Set{kernel.Portable} }
