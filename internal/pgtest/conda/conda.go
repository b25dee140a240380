// Package conda installs a fixed list of conda packages into a directory.
//
// It uses micromamba if that is on PATH, so that the user's mirrors and package
// cache apply. Otherwise it downloads and unpacks the packages itself, which is
// enough for programs on Linux that need no script to be run after installation.
// Either way, each package must have the checksum that the list gives.
package conda

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path"
	"regexp"
	"strings"

	"golang.org/x/sync/errgroup"
)

// defaultHost serves the channels, unless CONDA_CHANNEL_ALIAS names a mirror of it.
const defaultHost = "https://conda.anaconda.org"

// Install installs the packages of a lock file in prefix, an absolute path that must not exist.
// The lock file is in conda's explicit format: each package is a line of URL#SHA256.
func Install(ctx context.Context, lockFile, prefix string) error {
	packages, err := readLock(lockFile)
	if err != nil {
		return err
	}
	if _, err := exec.LookPath("micromamba"); err == nil {
		return Micromamba(ctx, prefix, "--file", lockFile)
	}
	if err := os.Mkdir(prefix, 0o755); err != nil {
		return err
	}
	root, err := os.OpenRoot(prefix)
	if err != nil {
		return err
	}
	defer root.Close()
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(4)
	for _, p := range packages {
		group.Go(func() error {
			archive, err := p.download(ctx)
			if err == nil {
				err = unpack(archive, root)
			}
			if err != nil {
				return fmt.Errorf("%s: %w", path.Base(p.url), err)
			}
			return nil
		})
	}
	return group.Wait()
}

// Micromamba has micromamba install the packages that args name in prefix, from conda-forge.
func Micromamba(ctx context.Context, prefix string, args ...string) error {
	create := []string{"create", "--yes", "--quiet", "--prefix", prefix, "--override-channels", "--channel", "conda-forge"}
	if output, err := exec.CommandContext(ctx, "micromamba", append(create, args...)...).CombinedOutput(); err != nil {
		return fmt.Errorf("micromamba: %w\n%s", err, bytes.TrimSpace(output))
	}
	return nil
}

// A pinnedPackage is one line of a lock file.
type pinnedPackage struct{ url, sha256 string }

var lockLine = regexp.MustCompile(`^(https://\S+\.conda)#([0-9a-f]{64})$`)

func readLock(file string) ([]pinnedPackage, error) {
	text, err := os.ReadFile(file)
	if err != nil {
		return nil, err
	}
	var packages []pinnedPackage
	for line := range strings.Lines(string(text)) {
		line = strings.TrimSpace(line)
		if line == "" || line == "@EXPLICIT" || strings.HasPrefix(line, "#") {
			continue
		}
		match := lockLine.FindStringSubmatch(line)
		if match == nil {
			return nil, fmt.Errorf("%s: %q is not the URL of a .conda file followed by # and its SHA-256 checksum", file, line)
		}
		packages = append(packages, pinnedPackage{url: match[1], sha256: match[2]})
	}
	return packages, nil
}

// download returns the package's archive, once it has verified the checksum.
func (p pinnedPackage) download(ctx context.Context) ([]byte, error) {
	url := p.url
	if mirror := os.Getenv("CONDA_CHANNEL_ALIAS"); mirror != "" {
		url = strings.Replace(url, defaultHost, strings.TrimSuffix(mirror, "/"), 1)
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s answered %s", request.URL.Host, response.Status)
	}
	archive, err := io.ReadAll(response.Body)
	if err != nil {
		return nil, err
	}
	if sum := fmt.Sprintf("%x", sha256.Sum256(archive)); sum != p.sha256 {
		return nil, fmt.Errorf("the file from %s has the SHA-256 checksum %s, not %s", request.URL.Host, sum, p.sha256)
	}
	return archive, nil
}
