package conda

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"strings"

	"github.com/klauspost/compress/zstd"
)

// unpack installs a .conda file. That is a zip file of two compressed tar files:
// pkg-*.tar.zst has the files to install, and info-*.tar.zst describes them.
func unpack(conda []byte, root *os.Root) error {
	archive, err := zip.NewReader(bytes.NewReader(conda), int64(len(conda)))
	if err != nil {
		return err
	}
	var manifest struct {
		Paths []struct {
			Path        string `json:"_path"`
			Placeholder string `json:"prefix_placeholder"`
			Mode        string `json:"file_mode"`
		}
	}
	err = walkTar(archive, "info-*.tar.zst", func(header *tar.Header, content []byte) error {
		if header.Name != "info/paths.json" {
			return nil
		}
		return json.Unmarshal(content, &manifest)
	})
	if err != nil {
		return err
	}
	return walkTar(archive, "pkg-*.tar.zst", func(header *tar.Header, content []byte) (err error) {
		if strings.HasPrefix(header.Name, "info/") { // licences, under names that packages share
			return nil
		}
		for _, file := range manifest.Paths {
			if file.Path == header.Name && file.Placeholder != "" {
				if content, err = relocate(content, file.Placeholder, root.Name(), file.Mode == "binary"); err != nil {
					return err
				}
			}
		}
		if err := root.MkdirAll(path.Dir(header.Name), 0o755); err != nil {
			return err
		}
		switch header.Typeflag {
		case tar.TypeReg:
			return root.WriteFile(header.Name, content, header.FileInfo().Mode().Perm())
		case tar.TypeSymlink:
			return root.Symlink(header.Linkname, header.Name)
		case tar.TypeLink:
			return root.Link(header.Linkname, header.Name)
		}
		return nil
	})
}

// walkTar calls visit with each entry of the compressed tar file whose name matches pattern.
func walkTar(archive *zip.Reader, pattern string, visit func(*tar.Header, []byte) error) error {
	names, err := fs.Glob(archive, pattern)
	if err != nil || len(names) != 1 {
		return fmt.Errorf("the package does not hold exactly one %s", pattern)
	}
	compressed, err := archive.Open(names[0])
	if err != nil {
		return err
	}
	defer compressed.Close()
	decompressed, err := zstd.NewReader(compressed)
	if err != nil {
		return err
	}
	defer decompressed.Close()
	entries := tar.NewReader(decompressed)
	for {
		header, err := entries.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		content, err := io.ReadAll(entries)
		if err == nil {
			err = visit(header, content)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", header.Name, err)
		}
	}
}

// relocate replaces the directory in which a file was built with the one in which it is installed.
// Postgres finds its time zones by such a path. A binary file must keep its offsets, so each
// C string that gets shorter is padded with zeros.
func relocate(content []byte, placeholder, prefix string, binary bool) ([]byte, error) {
	from, to := []byte(placeholder), []byte(prefix)
	if !binary {
		return bytes.ReplaceAll(content, from, to), nil
	}
	if len(to) > len(from) {
		return nil, fmt.Errorf("the path %s is longer than the %d bytes that the program has room for", prefix, len(from))
	}
	for rest := content; ; {
		start := bytes.Index(rest, from)
		if start < 0 {
			return content, nil
		}
		var cString []byte
		cString, rest, _ = bytes.Cut(rest[start:], []byte{0})
		clear(cString[copy(cString, bytes.ReplaceAll(cString, from, to)):])
	}
}
