//go:build unix

package mem

import "golang.org/x/sys/unix"

func mapMemory(size int) ([]byte, bool) {
	block, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		return nil, false
	}
	adviseHugePages(block)
	return block, true
}

// unmapMemory ignores an error, which leaks the block. Munmap can fail only when
// the process is at the system's limit on mappings.
func unmapMemory(block []byte) { _ = unix.Munmap(block) }
