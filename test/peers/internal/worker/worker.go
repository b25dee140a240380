// Package worker speaks the protocol by which the driver of the peer benchmark
// builds and searches an engine. test/peers/README.md describes it.
package worker

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/pgsindi/pgsindi/internal/bigann"
	"github.com/pgsindi/pgsindi/simd"
)

// commit is set by the linker in a worker that is built from an earlier commit.
var commit string

// A Request asks for the best K rows for Count queries, from number First on.
type Request struct {
	K, First, Count int
	// Effort, Recall and Threads are for the index on its own.
	Effort, Recall float64
	Threads        int
	// Rescore orders the rows that nearly tie with the K-th by their true scores.
	Rescore bool
	// Via and EfSearch are for searches through SQL.
	Via      string
	EfSearch int `json:"ef_search"`
}

// An Engine is what a worker measures.
type Engine interface {
	// Build indexes a set, and returns its answer to the driver, with "seconds" in it.
	Build(set *bigann.Set) (map[string]any, error)
	// Search puts the rows for each query into its K elements of ids. It returns how many
	// spare hits the index gave beyond those, which is zero unless the request has Rescore.
	Search(request Request, ids []int32) (spare int, err error)
	// Close releases whatever Build made, even if that failed.
	Close()
}

// Main serves the driver on standard input and output, and exits after an error.
func Main(engine Engine) {
	err := serve(engine, json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout))
	engine.Close()
	if !errors.Is(err, io.EOF) {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func serve(engine Engine, in *json.Decoder, out *json.Encoder) error {
	if len(os.Args) != 2 {
		return fmt.Errorf("usage: %s DATASET_DIR", os.Args[0])
	}
	set, err := bigann.Open(os.Args[1])
	if err := errors.Join(err, simd.Err()); err != nil {
		return err
	}
	version := simd.Kernel() + " kernel"
	if commit != "" {
		version += ", commit " + commit
	}
	if err := out.Encode(map[string]string{"version": version}); err != nil {
		return err
	}
	if err := in.Decode(&struct{}{}); err != nil {
		return err
	}
	answer, err := engine.Build(set)
	for err == nil {
		if err := out.Encode(answer); err != nil {
			return err
		}
		var request Request
		if err := in.Decode(&request); err != nil {
			return err
		}
		ids := slices.Repeat([]int32{-1}, request.Count*request.K)
		cpu, start := CPU(), time.Now()
		var spare int
		spare, err = engine.Search(request, ids)
		elapsed := time.Since(start)
		answer = map[string]any{"seconds": elapsed.Seconds(), "cpu": (CPU() - cpu).Seconds(), "ids": ids, "spare": spare}
	}
	return err
}

// CPU returns the processor time that all the process's threads have used.
func CPU() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // fails only for bad arguments
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
