package bigann

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
)

func TestWrite(t *testing.T) {
	dir := t.TempDir()
	writeBase := func(ctx context.Context, dimensions int) error {
		row := -1
		return WriteCSR(ctx, filepath.Join(dir, BaseFile), int64(len(documents)), dimensions, func() Vector {
			row++
			return documents[row]
		})
	}
	writeTruth := func(score float32) error {
		return WriteTruth(filepath.Join(dir, TruthFile), []Neighbors{{[]int32{0, 2}, []float32{score, 0}}})
	}
	canceled, cancel := context.WithCancel(t.Context())
	cancel()

	for i, step := range []struct{ got, want error }{
		{writeBase(canceled, 11), context.Canceled},
		{writeBase(t.Context(), 10), nil},
		{writeBase(t.Context(), 10), nil},
		{writeBase(t.Context(), 11), fs.ErrExist},
		{writeTruth(1), nil},
		{writeTruth(2), fs.ErrExist},
	} {
		if !errors.Is(step.got, step.want) {
			t.Errorf("step %d: error = %v, want %v", i, step.got, step.want)
		}
	}
	for name, want := range map[string][]byte{BaseFile: goodBase, TruthFile: goodTruth} {
		if got, _ := os.ReadFile(filepath.Join(dir, name)); !bytes.Equal(got, want) {
			t.Errorf("%s holds %x, want %x", name, got, want)
		}
	}
	if files, _ := os.ReadDir(dir); len(files) != 2 {
		t.Errorf("the directory holds %v, want no drafts", files)
	}
}
