package checkpoint

import (
	"errors"
	"io"
	"io/fs"
	"maps"
	"os"
	"strings"
	"sync"
)

// pieceUse records why the pieces of a folder are still needed. All names are without a suffix.
type pieceUse struct {
	mu sync.Mutex
	// kept has the pieces of the checkpoint and of the drafts since. Until the first
	// Commit or Discard, it has all the pieces that were found in the folder.
	kept     map[string]bool
	writing  map[string]chan struct{} // each channel is closed when the write has ended
	unopened map[string]int           // counts the calls of Folder.Put that no Open has followed yet
	opened   map[fs.File]string       // some of these files may have been closed since
}

// Put writes a piece that belongs to no checkpoint yet, unless the folder has it already.
// The piece stays until it has been opened and closed again, or for as long as a checkpoint has it.
func (f *Folder) Put(name string, content func(io.Writer) error) error {
	return f.putPiece(name, content, func() { f.use.unopened[name]++ })
}

// putPiece writes a piece unless it exists. If it succeeds, it calls keep with the lock held, before anything can remove the piece.
func (f *Folder) putPiece(name string, content func(io.Writer) error, keep func()) error {
	u := &f.use
	u.mu.Lock()
	for u.writing[name] != nil {
		otherWrite := u.writing[name]
		u.mu.Unlock()
		<-otherWrite
		u.mu.Lock()
	}
	done := make(chan struct{})
	u.writing[name] = done
	u.mu.Unlock()

	var exists bool
	defer func() {
		u.mu.Lock()
		defer u.mu.Unlock()
		if exists {
			keep()
		}
		delete(u.writing, name)
		close(done)
	}()
	_, err := os.Stat(f.join(name + pieceSuffix))
	if errors.Is(err, fs.ErrNotExist) {
		err = f.write(name+pieceSuffix, content)
	}
	exists = err == nil
	return err
}

// Open opens a piece, and returns an *os.File. The piece is not removed while that is open.
func (f *Folder) Open(name string) (fs.File, error) {
	u := &f.use
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.unopened[name]--; u.unopened[name] <= 0 {
		delete(u.unopened, name)
	}
	file, err := os.DirFS(f.path).Open(name + pieceSuffix)
	if err == nil {
		u.opened[file] = name
	}
	return file, err
}

// RemoveClosed removes the pieces that were needed only because they were open, and that have been closed since.
func (f *Folder) RemoveClosed() error {
	f.use.mu.Lock()
	defer f.use.mu.Unlock()
	if !f.use.forgetClosed() {
		return nil
	}
	return f.removeUnused()
}

// keepOnly makes pieces those of the checkpoint, and removes the others unless they are in use.
func (f *Folder) keepOnly(pieces map[string]bool) error {
	f.use.mu.Lock()
	defer f.use.mu.Unlock()
	clear(f.use.kept)
	maps.Copy(f.use.kept, pieces)
	f.use.forgetClosed()
	return f.removeUnused()
}

// forgetClosed drops the closed files from opened, and reports whether there were any. The lock must be held.
func (u *pieceUse) forgetClosed() bool {
	before := len(u.opened)
	maps.DeleteFunc(u.opened, func(file fs.File, _ string) bool {
		_, err := file.Stat()
		return errors.Is(err, fs.ErrClosed)
	})
	return len(u.opened) < before
}

// removeUnused removes the pieces that are not needed, and those whose writing was broken off. The lock must be held.
func (f *Folder) removeUnused() error {
	u := &f.use
	needed := maps.Clone(u.kept)
	for _, name := range u.opened {
		needed[name] = true
	}
	entries, err := os.ReadDir(f.path)
	for _, entry := range entries {
		name, _, _ := strings.Cut(entry.Name(), ".")
		if !pieceName.MatchString(entry.Name()) || u.writing[name] != nil {
			continue
		}
		if strings.HasSuffix(entry.Name(), draftSuffix) || !needed[name] && u.unopened[name] == 0 {
			err = errors.Join(err, os.Remove(f.join(entry.Name())))
		}
	}
	return err
}
