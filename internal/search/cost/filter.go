package cost

import (
	"math"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
)

const (
	// Growth is the factor by which an estimate rises once it has proved too low.
	Growth = 4
	// widenBias multiplies the cost of widening when it is compared with ranking.
	// It favors ranking, which is exact and needs no second try.
	widenBias = 1.3

	maxFilters = 16384
	// lifetime is how long statistics are kept. After that, a strategy that was given up gets another chance.
	lifetime = time.Minute
	// Spread is a moving average in which the latest search has the weight newWeight. A search
	// that differs from the average by more than the factor surprise replaces the average.
	newWeight, surprise = 0.1, 3
)

// A Filter holds the selectivity statistics of one filter with its values.
type Filter struct {
	// Spread is the inverse of the selectivity: how many candidates it takes to find one that passes. It is zero if unknown.
	Spread float64
	// Observed is Spread as searches have shown it, without any estimate.
	Observed float64
	// Rows counts the rows that pass the filter, and Fetch is the cost of fetching their keys. Both are zero if unknown.
	Rows, Fetch float64

	since time.Time
}

// An Estimate is what Postgres's planner expects of finding the rows that pass a filter.
type Estimate struct {
	// Cost is in the planner's units.
	Rows, Cost float64
	// SeqScan is set if the plan reads the whole table.
	SeqScan bool
}

// Estimated returns f updated with the estimate of Postgres's planner.
func (f Filter) Estimated(e Estimate, tableRows int) Filter {
	finding := plannerUnit * e.Cost
	if e.SeqScan {
		// Postgres's planner underestimates the processor time of a sequential scan.
		finding = max(finding, row*float64(tableRows))
	}
	f.Rows, f.Fetch = e.Rows, roundTrip+finding+key*e.Rows
	return f.withSpread(tableRows)
}

// Fetched returns f after the keys of all rows that pass were fetched in the given time.
func (f Filter) Fetched(rows int, took time.Duration, tableRows int) Filter {
	// A busy machine can stretch any one fetch, so the cost rises only step by step.
	f.Rows = float64(rows)
	f.Fetch = min(max(1, float64(took.Microseconds())), Growth*max(f.Fetch, key*f.Rows))
	return f.withSpread(tableRows)
}

// Underestimated returns f after a fetch was cut short because too many rows pass.
func (f Filter) Underestimated() Filter {
	f.Rows, f.Fetch, f.Spread = Growth*f.Rows, Growth*f.Fetch, max(1, f.Observed)
	return f
}

func (f Filter) withSpread(tableRows int) Filter {
	f.Spread = max(1, f.Observed, float64(tableRows)/max(f.Rows, 1))
	return f
}

// Missed returns f after a round in which too few of the candidates passed to fill the page.
func (f Filter) Missed(candidates, passed int) Filter {
	f.Observed = float64(candidates) / (0.5 + float64(passed))
	f.Spread = max(f.Spread, f.Observed)
	return f
}

// Reached returns f after a search whose best reach candidates contained the depth rows
// of its page. expected is Spread before the first round: a round that fails by
// chance inflates Spread, so the average starts from the earlier value.
func (f Filter) Reached(reach, depth int, expected float64) Filter {
	spread := max(1, float64(reach)/float64(depth))
	if spread < surprise*expected && expected < surprise*spread {
		spread = (1-newWeight)*expected + newWeight*spread
	}
	f.Spread, f.Observed = spread, spread
	return f
}

// PrefersRanking reports whether fetching the keys that pass is better than a round with the given number of candidates.
func (f Filter) PrefersRanking(t Table, candidates int) bool {
	return f.Fetch > 0 && f.Fetch < widenBias*(candidate+min(t.Score, candidate))*float64(candidates)
}

// KeysFor returns how many keys the strategy Rank can fetch for the cost of the given number of candidates.
func KeysFor(candidates int) int { return int(widenBias * candidate / key * float64(candidates)) }

// Candidates returns how many candidates are likely to contain depth rows that pass, if one
// in spread passes. The margin is wider for small numbers, where a round is mostly its fixed cost.
func Candidates(depth int, spread float64) int {
	rows, spread := float64(depth), max(1, spread)
	return int(min((rows+1.2*math.Sqrt(rows))*spread+9*min(spread, 4), math.MaxInt32))
}

// A FilterID identifies a filter with its values, on one index and for one role.
type FilterID struct {
	Index int64
	Hash  uint64
	// Estimate is the planner's count of the rows that pass. It is set only under
	// row security: a policy can read any setting, and nothing else tells such cases apart.
	Estimate float64
}

// Statistics keeps the Filter of recent searches. All sessions share it.
type Statistics struct{ filters *lru.Cache[FilterID, Filter] }

// NewStatistics returns empty statistics.
func NewStatistics() *Statistics {
	filters, _ := lru.New[FilterID, Filter](maxFilters) // It fails only for a size below 1.
	return &Statistics{filters}
}

// Get returns the statistics of a filter, if there are recent ones.
func (s *Statistics) Get(id FilterID) (Filter, bool) {
	if f, ok := s.filters.Get(id); ok && time.Since(f.since) < lifetime {
		return f, true
	}
	return Filter{}, false
}

// Put stores the statistics of a filter. They expire a fixed time after they were first stored.
func (s *Statistics) Put(id FilterID, f Filter) {
	if f.since.IsZero() {
		f.since = time.Now()
	}
	s.filters.Add(id, f)
}
