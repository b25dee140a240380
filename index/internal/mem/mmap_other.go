//go:build !unix

package mem

import (
	"errors"
	"os"
)

func mapMemory(int) ([]byte, bool) { return nil, false }

func unmapMemory([]byte) {}

func adviseHugePages([]byte) {}

func mapFile(*os.File, int) ([]byte, error) { return nil, errors.ErrUnsupported }

func adviseRandom([]byte, bool) {}

func adviseUnused([]byte) {}

func stampOf(*os.File) (stamp, error) { return stamp{}, errors.ErrUnsupported }

func adviseNeeded([]byte) {}
