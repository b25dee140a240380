package conda

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"
)

// A file is an entry of a tar file. If it has a link, it is a symbolic link.
type file struct{ name, content, link string }

// pack returns a .conda file with the given paths.json and files.
func pack(t *testing.T, pathsJSON string, files ...file) []byte {
	t.Helper()
	var conda bytes.Buffer
	archive := zip.NewWriter(&conda)
	for name, files := range map[string][]file{
		"info-a.tar.zst": {{name: "info/paths.json", content: pathsJSON}},
		"pkg-a.tar.zst":  files,
	} {
		member, err := archive.Create(name)
		must(t, err)
		compressor, err := zstd.NewWriter(member)
		must(t, err)
		entries := tar.NewWriter(compressor)
		for _, f := range files {
			header := &tar.Header{Name: f.name, Mode: 0o755, Size: int64(len(f.content))}
			if f.link != "" {
				header.Typeflag, header.Linkname = tar.TypeSymlink, f.link
			}
			must(t, entries.WriteHeader(header))
			_, err := entries.Write([]byte(f.content))
			must(t, err)
		}
		must(t, errors.Join(entries.Close(), compressor.Close()))
	}
	must(t, archive.Close())
	return conda.Bytes()
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func lockFor(name string, conda []byte) string {
	return fmt.Sprintf("# A comment.\n@EXPLICIT\n%s/conda-forge/noarch/%s#%x\n", defaultHost, name, sha256.Sum256(conda))
}

// install installs a lock file without micromamba, from a mirror that has one package, a.conda.
func install(t *testing.T, lock string, conda []byte) (prefix string, err error) {
	t.Helper()
	routes := http.NewServeMux()
	routes.HandleFunc("/conda-forge/noarch/a.conda", func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(conda) })
	mirror := httptest.NewServer(routes)
	defer mirror.Close()
	dir := t.TempDir()
	t.Setenv("CONDA_CHANNEL_ALIAS", mirror.URL)
	t.Setenv("PATH", dir)
	must(t, os.WriteFile(filepath.Join(dir, "lock"), []byte(lock), 0o600))
	prefix = filepath.Join(dir, "prefix")
	return prefix, Install(t.Context(), filepath.Join(dir, "lock"), prefix)
}

func TestInstallWithoutMicromamba(t *testing.T) {
	built := "/built" + strings.Repeat("_placehold", 25)
	conda := pack(t, `{"paths": [
			{"_path": "bin/program", "prefix_placeholder": "`+built+`", "file_mode": "binary"},
			{"_path": "etc/settings", "prefix_placeholder": "`+built+`", "file_mode": "text"}]}`,
		file{name: "bin/program", content: "head\x00" + built + "/a:" + built + "/b\x00" + built + "\x00tail"},
		file{name: "etc/settings", content: "dir = " + built + "/share\n"},
		file{name: "etc/unlisted", content: built},
		file{name: "lib/link", link: "../etc/unlisted"})
	prefix, err := install(t, lockFor("a.conda", conda), conda)
	must(t, err)

	padding := strings.Repeat("\x00", len(built)-len(prefix))
	for name, want := range map[string]string{
		"bin/program":  "head\x00" + prefix + "/a:" + prefix + "/b" + padding + padding + "\x00" + prefix + padding + "\x00tail",
		"etc/settings": "dir = " + prefix + "/share\n",
		"lib/link":     built,
	} {
		if got, err := os.ReadFile(filepath.Join(prefix, name)); err != nil || string(got) != want {
			t.Errorf("%s holds %q, %v; want %q", name, got, err, want)
		}
	}
	if info, err := os.Stat(filepath.Join(prefix, "bin/program")); err != nil || info.Mode()&0o100 == 0 {
		t.Errorf("the program is not executable: %v, %v", info, err)
	}
}

func TestInstallRefuses(t *testing.T) {
	good := pack(t, "{}", file{name: "a"})
	escaping := pack(t, "{}", file{name: "../a"})
	cramped := pack(t, `{"paths": [{"_path": "a", "prefix_placeholder": "/b", "file_mode": "binary"}]}`, file{name: "a", content: "/b"})
	for want, test := range map[string]struct {
		lock   string
		served []byte
	}{
		"has the SHA-256 checksum": {lockFor("a.conda", nil), good},
		"404":                      {lockFor("b.conda", good), good},
		"is not the URL":           {defaultHost + "/conda-forge/noarch/a.conda\n", good},
		"not a valid zip":          {lockFor("a.conda", nil), nil},
		"escapes":                  {lockFor("a.conda", escaping), escaping},
		"is longer than":           {lockFor("a.conda", cramped), cramped},
	} {
		if _, err := install(t, test.lock, test.served); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("the error is %v, want one that says %q", err, want)
		}
	}
}

func TestLockFilesAreValid(t *testing.T) {
	files, _ := filepath.Glob("../locks/*.txt")
	if len(files) == 0 {
		t.Fatal("found no lock file")
	}
	for _, file := range files {
		if packages, err := readLock(file); err != nil || len(packages) == 0 {
			t.Errorf("%s has %d packages, %v", file, len(packages), err)
		}
	}
}
