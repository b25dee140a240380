//go:build !unix

package index

func mapMemory(int) ([]byte, bool) { return nil, false }

func unmapMemory([]byte) {}
