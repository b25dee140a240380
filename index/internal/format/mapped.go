package format

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io/fs"

	"github.com/pgsindi/pgsindi/index/internal/mem"
	"github.com/pgsindi/pgsindi/index/internal/segment"
)

// Relocate returns a copy of a core that reads its last onDisk parts from its file, and
// has the others in memory. It first passes that file to put, after which files must have it.
func Relocate(c *segment.Core, onDisk int, files fs.FS, put Put) (_ *segment.Core, err error) {
	var file *mem.File
	if onDisk > 0 {
		if err := saveSegment(c, put); err != nil {
			return nil, err
		}
		if file, err = mem.MapFile(files, c.File); err != nil {
			return nil, err
		}
		// The file may have been there for a long time.
		if err := verify(file, c.File); err != nil {
			file.Close()
			return nil, err
		}
	}
	if onDisk < c.OnDisk {
		if err := Verify(c); err != nil {
			file.Close()
			return nil, err
		}
	}
	moved := segment.NewCore(&c.Forward, c.Shape(), onDisk, file, file.Size()-checksumSize)
	if err := c.Guard(func() { moved.CopyFrom(c) }); err != nil {
		moved.Release()
		return nil, err
	}
	return moved, nil
}

// Verify checks the checksum of the file that a core has mapped, if it has one.
func Verify(c *segment.Core) error {
	if c.Mapped == nil {
		return nil
	}
	return verify(c.Mapped, c.File)
}

func verify(file *mem.File, name string) error {
	var damage error
	err := file.ReadSequentially(func(content []byte) {
		const nameStart = len(Magic) + 4
		end := len(content) - checksumSize
		if end < nameStart+len(name) || string(content[nameStart:][:len(name)]) != name ||
			crc32.Checksum(content[:end], castagnoli) != binary.NativeEndian.Uint32(content[end:]) {
			damage = fmt.Errorf("file %s: %w", name, mem.ErrDamaged)
		}
	})
	return cmp.Or(err, damage)
}
