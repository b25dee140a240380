package harness

import (
	"flag"
)

// Seed makes the random tests repeatable.
var Seed = flag.Uint64("seed", 1, "seed of the random tests")

var BenchData = flag.String("data", "", "directory of the BigANN sparse set for the benchmarks")

const (
	BenchRounds = 3
	BatchRows   = 10_000
)
