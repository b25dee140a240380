package bench

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"

	"golang.org/x/sys/unix"
)

// A mapping is a file that this process has mapped.
type mapping struct {
	path          string
	start, end    uint64
	residentBytes int64
}

// mappingsIn returns the mappings of the files in a directory.
func mappingsIn(dir string) (all []mapping, err error) {
	if dir, err = filepath.Abs(dir); err == nil {
		dir, err = filepath.EvalSymlinks(dir)
	}
	if err != nil {
		return nil, err
	}
	text, err := os.ReadFile("/proc/self/smaps")
	entry := regexp.MustCompile(`(?m)^([0-9a-f]+)-([0-9a-f]+) .* (` + regexp.QuoteMeta(dir) + `/.*)\n(?:.*\n)*?Rss: +(\d+) kB`)
	for _, match := range entry.FindAllStringSubmatch(string(text), -1) {
		m := mapping{path: match[3]}
		m.start, _ = strconv.ParseUint(match[1], 16, 64)
		m.end, _ = strconv.ParseUint(match[2], 16, 64)
		kB, _ := strconv.ParseInt(match[4], 10, 64)
		m.residentBytes = kB << 10
		all = append(all, m)
	}
	return all, err
}

// evict drops a file's pages from the mapping, and then from the page cache, which keeps any page that is mapped.
func (m mapping) evict() error {
	if _, _, errno := unix.Syscall(unix.SYS_MADVISE, uintptr(m.start), uintptr(m.end-m.start), unix.MADV_DONTNEED); errno != 0 {
		return errno
	}
	file, err := os.Open(m.path)
	if err != nil {
		return err
	}
	return errors.Join(unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED), file.Close())
}

// bytesReadBy evicts the mapped files in dir from the page cache, calls use, and returns how much of them that has read.
func bytesReadBy(dir string, use func() error) (read int64, err error) {
	mappings, err := mappingsIn(dir)
	if err != nil {
		return 0, err
	}
	for _, m := range mappings {
		if err := m.evict(); err != nil {
			return 0, fmt.Errorf("cannot evict %s from the page cache: %w", m.path, err)
		}
	}
	if err := use(); err != nil {
		return 0, err
	}
	mappings, err = mappingsIn(dir)
	for _, m := range mappings {
		read += m.residentBytes
	}
	return read, err
}
