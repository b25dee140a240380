// Package cost estimates how long the steps of a search take, so that a search
// never costs much more than the scan that Postgres would do without the proxy.
//
// All costs are in microseconds. They come from a model and not from a clock,
// so the same search takes the same steps on a busy machine. A wrong cost makes
// a search slower, and never changes its result.
package cost

// The constants of the model.
const (
	// row is the cost of reading one row in a scan, without scoring it.
	row = 0.08
	// candidate is the cost of finding one row in the index and fetching it by its key, without scoring it.
	candidate = 1.6
	// key is the cost of receiving the key of a row that passes a filter, and of ranking that row in the index.
	key = 0.3
	// plannerUnit is the cost of 1 in the estimates of Postgres's planner.
	plannerUnit = 0.5
	// roundTrip is the cost of one small statement.
	roundTrip = 80
	// partition is what each partition that is not pruned adds to a statement.
	partition = 10
	// partitionProbe is what each partition adds to the probe.
	partitionProbe = 0.4

	// A scan of more than parallelRows rows runs in parallel. With Postgres's
	// default of two workers it is parallelSpeedup times as fast, once they have started.
	parallelRows, parallelSpeedup, parallelStart = 50_000, 2.4, 3000
)

// A search may take 1.3 times as long as a scan, plus 1 ms.
const (
	// wasteShare is the share of a scan that attempts which come to nothing may take.
	wasteShare = 0.3
	// allowance is what is left of the 1 ms after the probe and the first round trip.
	allowance = 500
)

// SparsevecScore returns the cost of one inner product of two sparsevec values with the given numbers of entries.
func SparsevecScore(rowEntries, queryEntries int) float64 {
	return 0.04 + 0.003*float64(rowEntries+queryEntries)
}

// JSONBScore is SparsevecScore for jsonb, whose product is computed in PL/pgSQL.
func JSONBScore(rowEntries, queryEntries int) float64 {
	return 5 + 0.25*float64(min(rowEntries, queryEntries))
}

// A Table describes the rows that one search runs over.
type Table struct {
	// Rows counts those that could be in the result, before Postgres applies the filter.
	Rows int
	// Score is the cost of scoring one of them.
	Score float64
	// Partitions counts all its partitions, and Unpruned those that a statement has to visit.
	Partitions, Unpruned int
}

// Scan returns the cost of the client's statement without the proxy.
func (t Table) Scan(f Filter) float64 {
	rows := float64(t.Rows)
	finding := row*rows + partition*float64(t.Unpruned)
	if f.Fetch > 0 {
		rows = min(rows, f.Rows)
		finding = max(f.Fetch-key*f.Rows, row*rows)
	}
	scan := finding + t.Score*rows
	if rows > parallelRows {
		return min(scan, parallelStart+scan/parallelSpeedup)
	}
	return scan
}

// Round returns the cost of having Postgres make a page, given the numbers of candidates and of rows on the page.
func (t Table) Round(candidates, rows int, keysFirst bool) float64 {
	// If the select list shows the score, Postgres computes it a second time. The model assumes that half of all statements do.
	again := t.Score / 2
	if keysFirst {
		// The page's rows are fetched twice more: by the client's statement, and by its subquery that checks that the page is unchanged.
		again = 2 * (candidate + t.Score)
	}
	return roundTrip + partition*float64(t.Unpruned) + (candidate+t.Score)*float64(candidates) + again*float64(rows)
}

// A Budget decides which steps a search can afford, given the cost of a scan.
type Budget struct{ scan, allowance, spent float64 }

// Budget returns the budget of a search whose steps so far have cost spent.
func (t Table) Budget(f Filter, spent float64) Budget {
	return Budget{scan: t.Scan(f), allowance: max(allowance-partitionProbe*float64(t.Partitions), 0), spent: spent}
}

// AllowsAttempt reports whether the search can afford a step that may come to nothing, and a scan after it.
func (b Budget) AllowsAttempt(cost float64) bool {
	return b.spent+cost <= wasteShare*b.scan+b.allowance
}

// AllowsFinish reports whether a step that is nearly sure to answer the search is as good as a scan.
func (b Budget) AllowsFinish(cost float64) bool { return cost <= b.scan+b.allowance }

// AllowsSecondScan reports whether a scan is so quick that one more makes no difference.
func (b Budget) AllowsSecondScan() bool { return b.scan <= b.allowance/2 }

// SpareKeys returns how many keys of rows that pass can be received for a small share of a scan.
func (b Budget) SpareKeys() int { return int(wasteShare / 2 * b.scan / key) }
