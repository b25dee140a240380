package checkpoint

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
)

// The first line of the manifest has the format's version and the CRC-32 of the rest of the file, which is JSON.
const (
	version      = 1
	headerFormat = "pgsindi checkpoint %d %08x\n"
)

// Read decodes the manifest. If there is none, the error is fs.ErrNotExist.
func (f *Folder) Read(manifest any) error {
	content, err := os.ReadFile(f.join(manifestName))
	if err != nil {
		return err
	}
	if err := decode(content, manifest); err != nil {
		return fmt.Errorf("%s: %w", f.join(manifestName), err)
	}
	return nil
}

func decode(content []byte, manifest any) error {
	var found int
	var sum uint32
	scanned, _ := fmt.Sscanf(string(content), headerFormat, &found, &sum)
	_, body, _ := bytes.Cut(content, []byte("\n"))
	switch {
	case scanned == 0:
		return errors.New("it is not a pgsindi checkpoint, or is damaged")
	case found != version:
		return fmt.Errorf("it has format version %d, and this pgsindi reads version %d", found, version)
	case sum != crc32.ChecksumIEEE(body):
		return errors.New("it is damaged or cut short")
	}
	return json.Unmarshal(body, manifest)
}

// A Draft is a checkpoint that is being written.
type Draft struct {
	folder *Folder
	pieces map[string]bool
}

// Begin starts a checkpoint. The previous one stays valid until Commit. If the draft is
// never committed, the next Commit or Discard removes its pieces.
func (f *Folder) Begin() *Draft { return &Draft{f, map[string]bool{}} }

// Put adds a piece to the draft. It calls content only if the folder has no piece of that name yet.
func (d *Draft) Put(name string, content func(io.Writer) error) error {
	return d.folder.putPiece(name, content, func() { d.pieces[name], d.folder.use.kept[name] = true, true })
}

// Commit durably replaces the folder's checkpoint with the draft, and removes the pieces that are no longer used.
func (d *Draft) Commit(manifest any) error {
	body, err := json.MarshalIndent(manifest, "", "\t")
	if err != nil {
		return err
	}
	body = append(body, '\n')
	if err := d.folder.dir.Sync(); err != nil {
		return err
	}
	err = d.folder.write(manifestName, func(w io.Writer) error {
		_, err := fmt.Fprintf(w, headerFormat+"%s", version, crc32.ChecksumIEEE(body), body)
		return err
	})
	if err != nil {
		return err
	}
	if err := d.folder.dir.Sync(); err != nil {
		return err
	}
	return d.folder.keepOnly(d.pieces)
}
