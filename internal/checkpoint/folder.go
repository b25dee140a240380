// Package checkpoint keeps the files of a data directory. A checkpoint consists of a
// manifest and the data files that it names, which are called pieces. The package
// knows nothing of what they contain.
//
// Invariants:
//
//   - Only one process at a time has the folder open.
//   - A file gets its final name only once it is complete and synced to disk, and
//     the manifest gets its name after all its pieces. A crash therefore leaves
//     either the old checkpoint or the new one.
//   - A piece is written once, and stays while a checkpoint or a draft has it, or while it is open.
//   - The package removes only files whose names have a form that it gives out.
package checkpoint

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	manifestName = "checkpoint"
	pieceSuffix  = ".piece"
	draftSuffix  = ".draft"
	// The folder's identity is kept in the name of an empty file, where neither a full
	// disk nor damage to the files' contents can affect it.
	identityPrefix = "identity-"
	identityLength = 12
)

var (
	identityName = regexp.MustCompile(fmt.Sprintf(`^%s[a-z2-7]{%d}$`, identityPrefix, identityLength))
	pieceName    = regexp.MustCompile(`^[A-Z2-7]{26}\.piece(\.draft)?$`)
)

// A Folder is a data directory that this process has locked. It is an fs.FS of the pieces.
// Any goroutine may put, open and remove pieces, but only one at a time may write or discard a checkpoint.
type Folder struct {
	path     string
	dir      *os.File
	identity string
	use      pieceUse
}

// Open creates the folder if it is missing, and locks it until Close or the end of the process.
func Open(path string) (*Folder, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	dir, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	f := &Folder{path: path, dir: dir, use: pieceUse{
		kept: map[string]bool{}, writing: map[string]chan struct{}{}, unopened: map[string]int{}, opened: map[fs.File]string{},
	}}
	if err = unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		err = fmt.Errorf("another pgsindi is using %s; give each proxy a folder of its own", path)
	}
	if err == nil {
		err = f.scan()
	}
	if err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

// scan reads which pieces the folder has, and its identity. It creates an identity if there is none.
func (f *Folder) scan() error {
	entries, err := os.ReadDir(f.path)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if name, isPiece := strings.CutSuffix(entry.Name(), pieceSuffix); isPiece {
			f.use.kept[name] = true
		} else if f.identity == "" && identityName.MatchString(name) {
			f.identity = strings.TrimPrefix(name, identityPrefix)
		}
	}
	if f.identity != "" {
		return nil
	}
	f.identity = strings.ToLower(rand.Text()[:identityLength])
	if err := os.WriteFile(f.join(identityPrefix+f.identity), nil, 0o600); err != nil {
		return err
	}
	return f.dir.Sync()
}

// Close unlocks the folder.
func (f *Folder) Close() { _ = f.dir.Close() }

// Path returns the path that was passed to Open.
func (f *Folder) Path() string { return f.path }

// Identity returns a string of lower-case letters and digits that is unique to this folder and its copies.
func (f *Folder) Identity() string { return f.identity }

func (f *Folder) join(name string) string { return filepath.Join(f.path, name) }

// Discard removes the checkpoint.
func (f *Folder) Discard() error {
	for _, name := range []string{manifestName, manifestName + draftSuffix} {
		if err := os.Remove(f.join(name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return f.keepOnly(nil)
}

// write writes a file under a temporary name, syncs it, and then renames it.
func (f *Folder) write(name string, content func(io.Writer) error) error {
	draft := f.join(name + draftSuffix)
	file, err := os.OpenFile(draft, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	if err = content(file); err == nil {
		err = file.Sync()
	}
	if err = errors.Join(err, file.Close()); err != nil {
		_ = os.Remove(draft)
		return err
	}
	return os.Rename(draft, f.join(name))
}
