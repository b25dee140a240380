package localpg

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
)

// A Template is a data directory as initdb leaves it. Copying it takes a fraction of the
// time that initdb does. All servers that start from one template have the same system identifier.
type Template struct {
	box *sandbox
}

// NewTemplate runs the initdb in binDir. The template's files are removed when the program ends.
func NewTemplate(ctx context.Context, binDir string) (*Template, error) {
	box, err := newSandbox(ctx)
	if err != nil {
		return nil, err
	}
	s := &Server{box: box, binDir: binDir}
	if err := s.initdb(ctx); err != nil {
		return nil, errors.Join(err, box.close())
	}
	return &Template{box}, nil
}

// copyTo copies the data directory into a sandbox, and gives it to the sandbox's owner.
func (t *Template) copyTo(box *sandbox) error {
	if err := os.CopyFS(box.path("data"), os.DirFS(t.box.path("data"))); err != nil {
		return fmt.Errorf("copy the template's data directory: %w", err)
	}
	// Postgres refuses a data directory that others may read.
	if err := box.root.Chmod("data", 0o700); err != nil {
		return err
	}
	return fs.WalkDir(os.DirFS(t.box.path("data")), ".", func(name string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		return box.chownToOwner(path.Join("data", name))
	})
}
