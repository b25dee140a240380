package main

import (
	"fmt"
	"math"

	"github.com/dustin/go-humanize"
)

// A byteSize is the value of a flag that takes a size, such as 512MiB or 4GB.
type byteSize int64

func (b *byteSize) Type() string { return "size" }

func (b *byteSize) String() string {
	if *b == 0 {
		return ""
	}
	return humanize.IBytes(uint64(*b))
}

func (b *byteSize) Set(text string) error {
	bytes, err := humanize.ParseBytes(text)
	if err != nil || bytes == 0 || bytes > math.MaxInt64 {
		return fmt.Errorf("%q is not a size such as 512MiB or 4GB", text)
	}
	*b = byteSize(bytes)
	return nil
}
