package localpg

import (
	"archive/tar"
	"archive/zip"
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"path"
	"strings"

	"github.com/ulikunitz/xz"
)

// publicMode lets the sandbox's owner read and run the files that root unpacked. It is
// set with chmod, since root's umask may be stricter.
const publicMode = 0o755

// unzip unpacks an archive into the sandbox's directory dir.
func (b *sandbox) unzip(ctx context.Context, archive *zip.Reader, dir string) error {
	for _, file := range archive.File {
		if err := ctx.Err(); err != nil {
			return err
		}
		if file.Mode().IsDir() {
			continue
		}
		content, err := file.Open()
		if err != nil {
			return err
		}
		if err := errors.Join(b.createPublic(path.Join(dir, file.Name), content), content.Close()); err != nil {
			return err
		}
	}
	return nil
}

// unjar unpacks the .txz archive that a jar holds into the sandbox's directory dir.
func (b *sandbox) unjar(ctx context.Context, jar []byte, dir string) error {
	archive, err := zip.NewReader(bytes.NewReader(jar), int64(len(jar)))
	if err != nil {
		return err
	}
	for _, file := range archive.File {
		if !strings.HasSuffix(file.Name, ".txz") {
			continue
		}
		compressed, err := fs.ReadFile(archive, file.Name)
		if err != nil {
			return err
		}
		content, err := xz.NewReader(bytes.NewReader(compressed))
		if err != nil {
			return err
		}
		return b.untar(ctx, tar.NewReader(bufio.NewReader(content)), dir)
	}
	return errors.New("the jar holds no .txz archive")
}

func (b *sandbox) untar(ctx context.Context, archive *tar.Reader, dir string) error {
	for ctx.Err() == nil {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		name := path.Join(dir, header.Name)
		switch header.Typeflag {
		case tar.TypeReg:
			err = b.createPublic(name, archive)
		case tar.TypeSymlink:
			err = errors.Join(b.mkdirPublic(path.Dir(name)), b.root.Symlink(header.Linkname, name))
		}
		if err != nil {
			return err
		}
	}
	return ctx.Err()
}

func (b *sandbox) createPublic(name string, content io.Reader) error {
	if err := b.mkdirPublic(path.Dir(name)); err != nil {
		return err
	}
	file, err := b.root.Create(name)
	if err != nil {
		return err
	}
	_, err = io.Copy(file, content)
	return errors.Join(err, file.Chmod(publicMode), file.Close())
}

// mkdirPublic makes a directory and any missing parents.
func (b *sandbox) mkdirPublic(dir string) error {
	if _, err := b.root.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := b.mkdirPublic(path.Dir(dir)); err != nil {
		return err
	}
	return errors.Join(b.root.Mkdir(dir, publicMode), b.root.Chmod(dir, publicMode))
}
