package checkpoint

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

func open(t *testing.T, path string) *Folder {
	t.Helper()
	f, err := Open(path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(f.Close)
	return f
}

func text(content string, err error) func(io.Writer) error {
	return func(w io.Writer) error {
		_, _ = io.WriteString(w, content)
		return err
	}
}

func TestOneProcessHasTheFolder(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "folder")
	first := open(t, path)
	if _, err := Open(path); err == nil || !strings.Contains(err.Error(), "another pgsindi") {
		t.Errorf("a second Open: %v", err)
	}
	first.Close()
	if again := open(t, path); again.Identity() != first.Identity() || again.Identity() == open(t, t.TempDir()).Identity() {
		t.Error("the identity is not the folder's own")
	}
}

func TestOnlyACommitReplacesTheCheckpoint(t *testing.T) {
	f := open(t, t.TempDir())
	a, b, c := strings.Repeat("A", 26), strings.Repeat("B", 26), strings.Repeat("C", 26)
	expect := func(want string) {
		t.Helper()
		var got string
		if err := f.Read(&got); err != nil && !errors.Is(err, fs.ErrNotExist) {
			t.Fatal(err)
		}
		for _, name := range []string{a, b, c} {
			content, _ := fs.ReadFile(f, name)
			got += "," + string(content)
		}
		if got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
	must := func(errs ...error) {
		t.Helper()
		if err := errors.Join(errs...); err != nil {
			t.Fatal(err)
		}
	}
	first, second := f.Begin(), f.Begin()
	must(os.WriteFile(f.join("notes.piece"), nil, 0o600), first.Put(a, text("a", nil)), first.Put(b, text("b", nil)), first.Commit("first"))
	if err := second.Put(c, text("half", io.ErrShortWrite)); err == nil {
		t.Error("a failed write went unnoticed")
	}
	expect("first,a,b,")
	must(second.Put(b, text("written again", nil)), second.Put(c, text("c", nil)), second.Commit("second"))
	expect("second,,b,c")
	must(f.Discard())
	expect(",,,")
	must(os.Remove(f.join("notes.piece")))
}

func TestPieceStaysWhileItIsInUse(t *testing.T) {
	path, name := t.TempDir(), strings.Repeat("A", 26)
	f := open(t, path)
	expect := func(when string, want bool, errs ...error) {
		t.Helper()
		_, err := os.Stat(f.join(name + pieceSuffix))
		if failure := errors.Join(errs...); failure != nil || (err == nil) != want {
			t.Fatalf("%s: that the piece exists is not %v: %v", when, want, failure)
		}
	}
	// A checkpoint that ends in the middle of the write must leave the unfinished file alone.
	err := f.Put(name, func(io.Writer) error { return errors.Join(f.Begin().Commit(1), f.Discard()) })
	expect("before it is opened", true, err, f.Begin().Commit(2))
	file, err := f.Open(name)
	expect("while it is open", true, err, f.Begin().Commit(3), f.Discard(), f.RemoveClosed())
	expect("after it is closed", false, file.Close(), f.RemoveClosed())

	draft := f.Begin()
	expect("in a checkpoint", true, draft.Put(name, text("a", nil)), draft.Commit(4))
	f.Close()
	f = open(t, path)
	_, err = fs.ReadFile(f, name)
	expect("in the checkpoint of an earlier process", true, err, f.RemoveClosed())
}

func TestPieceIsWrittenOnce(t *testing.T) {
	f, name := open(t, t.TempDir()), strings.Repeat("A", 26)
	var writes atomic.Int32
	var writers sync.WaitGroup
	for _, put := range []func(string, func(io.Writer) error) error{f.Put, f.Begin().Put, f.Put, f.Put} {
		writers.Go(func() {
			err := put(name, func(w io.Writer) error { return text(fmt.Sprint(writes.Add(1)), nil)(w) })
			if content, _ := fs.ReadFile(f, name); err != nil || string(content) != "1" {
				t.Errorf("the piece has %q: %v", content, err)
			}
		})
	}
	writers.Wait()
}

func FuzzManifest(f *testing.F) {
	f.Add([]byte(fmt.Sprintf(headerFormat+"7", version, crc32.ChecksumIEEE([]byte("7")))))
	f.Add([]byte("pgsindi checkpoint 2 00000000\n"))
	f.Fuzz(func(t *testing.T, content []byte) {
		var manifest any
		if decode(content, &manifest) == nil && decode(append(content, ' '), &manifest) == nil {
			t.Error("the checksum does not cover the end")
		}
	})
}
