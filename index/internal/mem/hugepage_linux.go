package mem

import "golang.org/x/sys/unix"

// adviseHugePages asks for huge pages, which save searches most of their TLB
// misses. If Linux refuses, searches are only slower.
func adviseHugePages(block []byte) { _ = unix.Madvise(block, unix.MADV_HUGEPAGE) }
