//go:build unix && !linux

package index

func adviseHugePages([]byte) {}
