package index

import "golang.org/x/sys/unix"

// adviseHugePages spares searches most of their TLB misses. The kernel is free
// to refuse.
func adviseHugePages(block []byte) { _ = unix.Madvise(block, unix.MADV_HUGEPAGE) }
