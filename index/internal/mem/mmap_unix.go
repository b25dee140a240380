//go:build unix

package mem

import (
	"os"

	"golang.org/x/sys/unix"
)

func mapMemory(size int) ([]byte, bool) {
	block, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	return block, err == nil
}

// unmapMemory ignores an error, which leaks the block. Munmap can fail only when
// the process is at the system's limit on mappings.
func unmapMemory(block []byte) { _ = unix.Munmap(block) }

func mapFile(file *os.File, size int) ([]byte, error) {
	return unix.Mmap(int(file.Fd()), 0, size, unix.PROT_READ, unix.MAP_SHARED)
}

// adviseRandom turns reading ahead off or on. If the system refuses, reading is only slower.
func adviseRandom(content []byte, random bool) {
	advice := unix.MADV_NORMAL
	if random {
		advice = unix.MADV_RANDOM
	}
	_ = unix.Madvise(content, advice)
}

// adviseUnused takes the pages of a mapped file out of the mapping. They stay in the page cache, and a read maps them again.
func adviseUnused(content []byte) { _ = unix.Madvise(content, unix.MADV_DONTNEED) }

// stampOf allocates nothing, because each search calls it for each file.
func stampOf(file *os.File) (stamp, error) {
	var stat unix.Stat_t
	err := unix.Fstat(int(file.Fd()), &stat)
	return stamp{stat.Size, stat.Mtim.Nano()}, err
}

// adviseNeeded starts to read pages, and does not wait for them. If the system refuses, reading is only slower.
func adviseNeeded(pages []byte) { _ = unix.Madvise(pages, unix.MADV_WILLNEED) }
