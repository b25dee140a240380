//go:build !unix

package mem

func mapMemory(int) ([]byte, bool) { return nil, false }

func unmapMemory([]byte) {}
