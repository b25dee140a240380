//go:build !linux

package bench

import "errors"

func bytesReadBy(string, func() error) (int64, error) {
	return 0, errors.New("--beyond-memory needs Linux, to evict files from the page cache")
}
