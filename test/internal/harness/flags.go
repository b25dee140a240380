package harness

import (
	"flag"
)

// Seed makes the random tests repeatable.
var Seed = flag.Uint64("seed", 1, "seed of the random tests")

// BenchData is the data set that the benchmarks load.
var BenchData = flag.String("data", "", "directory of the BigANN sparse set for the benchmarks")

const (
	// BenchRounds is how often a benchmark repeats each measurement, to report the median.
	BenchRounds = 3
	// BatchRows is the number of rows in each COPY of a load in batches.
	BatchRows = 10_000
)
