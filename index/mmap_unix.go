//go:build unix

package index

import "golang.org/x/sys/unix"

func mapMemory(size int) ([]byte, bool) {
	block, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		return nil, false
	}
	adviseHugePages(block)
	return block, true
}

// unmapMemory can fail only at the limit on mappings, and then leaks the block.
func unmapMemory(block []byte) { _ = unix.Munmap(block) }
