package mem

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"runtime/debug"
	"unsafe"
)

// ErrDamaged says that a file does not have the content that was written to it.
var ErrDamaged = errors.New("it is damaged or cut short")

// A File is a file that is mapped into memory for reading. Anyone may change or truncate
// it meanwhile, so its bytes may be touched only under Guard.
type File struct {
	file    *os.File
	content []byte
	stamp   stamp
}

// A stamp changes when a file is written to.
type stamp struct{ size, modified int64 }

// MapFile opens and maps a file. The file system must return an *os.File, as os.DirFS does.
func MapFile(files fs.FS, name string) (*File, error) {
	opened, err := files.Open(name)
	if err != nil {
		return nil, err
	}
	f := new(File)
	var ok bool
	if f.file, ok = opened.(*os.File); !ok {
		err = errors.New("it is no file of the operating system")
	} else if f.stamp, err = stampOf(f.file); err == nil && f.stamp.size == 0 {
		err = ErrDamaged
	} else if err == nil {
		f.content, err = mapFile(f.file, int(f.stamp.size))
	}
	if err != nil {
		_ = opened.Close()
		return nil, fmt.Errorf("file %s: %w", name, err)
	}
	return f, nil
}

// Bytes returns the file's content.
func (f *File) Bytes() []byte { return f.content }

// Size returns the length of the file's content, or 0 for a nil File.
func (f *File) Size() int {
	if f == nil {
		return 0
	}
	return len(f.content)
}

// ReadSequentially calls read with the file's content, and has the system read ahead meanwhile.
// At other times it does not, since a search needs only a few bytes in each place. Afterwards the
// pages no longer count as the process's, so the system evicts them before those that searches use.
func (f *File) ReadSequentially(read func(content []byte)) error {
	adviseRandom(f.content, false)
	defer adviseRandom(f.content, true)
	defer adviseUnused(f.content)
	return Guard([]*File{f}, func() { read(f.content) })
}

// Request asks the system to start reading n bytes of an array, from an offset. It does
// nothing if the File is nil, or if the array is no part of its content.
func (f *File) Request(array []byte, offset, n int) {
	if n = min(n, len(array)-offset); f == nil || n <= 0 {
		return
	}
	if start := uintptr(unsafe.Pointer(&array[offset])) - uintptr(unsafe.Pointer(&f.content[0])); start < uintptr(len(f.content)) {
		adviseNeeded(f.content[int(start)&^(os.Getpagesize()-1) : int(start)+n])
	}
}

// Close invalidates the file's content. It does nothing on a nil File.
func (f *File) Close() {
	if f != nil {
		unmapMemory(f.content)
		_ = f.file.Close()
	}
}

// Check fails if the file has been written to since it was mapped.
func (f *File) Check() error {
	if now, err := stampOf(f.file); err != nil || now != f.stamp {
		return fmt.Errorf("file %s: %w", f.file.Name(), errors.Join(ErrDamaged, err))
	}
	return nil
}

// Guard calls read, which may touch the content of the files. If one of them cannot be
// read or has changed, the error wraps ErrDamaged, and whatever read has produced must
// be discarded. In that case read may have been stopped at any point.
func Guard(files []*File, read func()) (err error) {
	if len(files) == 0 {
		read()
		return nil
	}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		cause := recover()
		for _, f := range files {
			if err = f.Check(); err != nil {
				return
			}
		}
		// A failing disk raises a fault, or returns bytes that put an index out of range.
		if failure, ok := cause.(runtime.Error); ok {
			err = fmt.Errorf("a file cannot be read (%w): %w", failure, ErrDamaged)
		} else if cause != nil {
			panic(cause)
		}
	}()
	read()
	return nil
}
