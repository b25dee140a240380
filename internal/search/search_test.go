package search

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/pgsindi/pgsindi/internal/fallback"
	"github.com/pgsindi/pgsindi/internal/search/cost"
	"github.com/pgsindi/pgsindi/planner"
)

var seeds = flag.Int("seeds", 200, "of TestRandomSearches")

// A scenario is one search, and what it should come to.
type scenario struct {
	rows    table
	request Request
	world   world
	// trace has the views taken and the calls to the session, in order.
	trace  string
	kind   Kind
	reason *fallback.Reason
}

func runScenarios(t *testing.T, scenarios map[string]scenario) {
	for name, s := range scenarios {
		t.Run(name, func(t *testing.T) {
			w := s.world
			w.t = t
			outcome := w.run(s.rows, s.request, nil)
			var reason *fallback.Reason
			if outcome.Fallback != nil {
				reason = outcome.Fallback.Reason
			}
			if outcome.Kind != s.kind || reason != s.reason || w.trace() != s.trace {
				t.Errorf("got kind %d, reason %v, %q\nwant kind %d, reason %v, %q", outcome.Kind, reason, w.trace(), s.kind, s.reason, s.trace)
			}
			if (outcome.Kind == Answered || outcome.Kind == Restrict) && !s.request.PlanOnly {
				w.wantPageOfSomeState()
			}
		})
	}
}

const size = 5000

var plain = rowsOf(size, ascending)

// rejecting returns the plain table with a filter that rejects some rows.
func rejecting(rejected func(n int) bool) table {
	return rowsOf(size, func(n int) row { return row{weight: float32(n), rejected: rejected(n)} })
}

func TestStrategy(t *testing.T) {
	filtered := Request{Filtered: true, CanRank: true, Recall: 0.99}
	half, few := rejecting(func(n int) bool { return n%2 == 0 }), rejecting(func(n int) bool { return n%500 > 0 })
	runScenarios(t, map[string]scenario{
		"an approximate search takes one fetch": {rows: plain, request: Request{Recall: 0.99}, trace: "open rows", kind: Answered},
		"a statement that went well before may end its transaction": {
			rows: plain, request: Request{Recall: 0.99, Previous: Hint{FirstTry: true}}, trace: "open rows+sync", kind: Answered,
		},
		"a statement that may run only once gets keys": {rows: plain, request: Request{Recall: 0.99, KeysFirst: true}, trace: "open keys", kind: Restrict},
		"a page that is too large is fetched as keys": {
			rows: plain, request: Request{Recall: 0.99}, world: world{tooLargeRows: true}, trace: "open rows keys", kind: Restrict,
		},
		"keys cannot stand for the rows of an outer join": {
			rows: plain, request: Request{OuterJoin: true}, world: world{tooLargeRows: true}, trace: "open rows", reason: fallback.ResultSize,
		},
		"many rows pass, so it widens":      {rows: half, request: filtered, trace: "open estimate rows", kind: Answered},
		"few rows pass, so it ranks":        {rows: few, request: filtered, trace: "open estimate passing rows", kind: Answered},
		"EXPLAIN only asks for an estimate": {rows: few, request: Request{Filtered: true, CanRank: true, PlanOnly: true}, trace: "open estimate", kind: Answered},
		"far more rows pass than estimated": {rows: plain, request: filtered, world: world{estimate: 1}, trace: "open estimate passing rows", kind: Answered},
		"far fewer rows pass than estimated": {
			rows: few, request: filtered, world: world{estimate: size / 4}, trace: "open estimate rows rows passing rows", kind: Answered,
		},
		"hidden keys are set aside": {
			rows:    rowsOf(size, func(n int) row { return row{weight: float32(n), hidden: n%2 == 0} }),
			request: Request{RowSecurity: true, KeysFirst: true, CanRank: true, Recall: 0.99}, trace: "open estimate visible keys", kind: Restrict,
		},
	})
}

func TestCheck(t *testing.T) {
	twoMatch := rowsOf(size, func(n int) row { return row{weight: float32(max(0, n-size+2))} })
	mostlyNull := rowsOf(size, func(n int) row { return row{weight: float32(n % 2), null: n%2 == 0} })
	runScenarios(t, map[string]scenario{
		"the best rows fail the filter": {
			rows: rejecting(func(n int) bool { return n > size-30 }), request: Request{Filtered: true, CanRank: true, NoRecheck: true},
			trace: "open estimate rows rows", kind: Answered,
		},
		"a tie that the index foresees takes no second fetch": {
			rows: rowsOf(size, func(n int) row { return row{weight: float32(min(n/100, 48))} }), request: Request{NoRecheck: true},
			trace: "open rows", kind: Answered,
		},
		"the page ends among the zeros": {rows: twoMatch, request: Request{CanRank: true, NoRecheck: true}, trace: "open rows keys zeros rows", kind: Answered},
		"the page ends among the NULLs": {
			rows: mostlyNull, request: Request{NullsFirst: true, CanRank: true, NoRecheck: true}, trace: "open rows keys nulls rows", kind: Answered,
		},
		"a strict threshold of zero rules out the zeros": {
			rows: twoMatch, request: Request{Threshold: &Threshold{Strict: true}, NoNulls: true, NoRecheck: true}, trace: "open rows", kind: Answered,
		},
		"a threshold rules out the rest": {
			rows: plain, request: Request{Threshold: &Threshold{Product: size - 0.5}, NoNulls: true, NoRecheck: true, Recall: 0.99, Limit: 60},
			trace: "open rows", kind: Answered,
		},
	})
}

func TestCost(t *testing.T) {
	var allKeys [][]byte
	for k := range plain {
		allKeys = append(allKeys, []byte(k))
	}
	zeros := rowsOf(size, func(int) row { return row{} })
	worstPass := func(size int) table {
		return rowsOf(size, func(n int) row { return row{weight: float32(n), rejected: n > size/5} })
	}
	runScenarios(t, map[string]scenario{
		"a large LIMIT is a scan":           {rows: plain, request: Request{Limit: size / 2}, trace: "open", kind: Scan},
		"a large OFFSET is a scan":          {rows: plain, request: Request{Offset: size / 2}, trace: "open", kind: Scan},
		"a table smaller than its page":     {rows: rowsOf(2, ascending), trace: "open", kind: Scan},
		"an old snapshot is a scan":         {rows: plain, world: world{recent: allKeys}, trace: "open", kind: Scan},
		"a tie of all rows is a scan":       {rows: rowsOf(size, func(int) row { return row{weight: 1} }), trace: "open", kind: Scan},
		"jsonb affords more candidates":     {rows: plain, request: Request{Limit: size / 3, JSONB: true, NoRecheck: true}, trace: "open rows", kind: Answered},
		"giving up is a fallback":           {rows: worstPass(size), request: Request{Filtered: true}, trace: "open rows estimate rows", reason: fallback.GaveUp},
		"giving up on a small table is not": {rows: worstPass(900), request: Request{Filtered: true}, trace: "open rows estimate rows", kind: Scan},
		"a tie that no index orders is a scan": {
			rows: zeros, request: Request{TieBreaker: true, CanRank: true}, world: world{unsorted: true}, trace: "open explain", kind: Scan,
		},
		"such a tie is foreseen before ranking": {
			rows: zeros, request: Request{TieBreaker: true, CanRank: true, Filtered: true, JSONB: true}, world: world{unsorted: true, estimate: 200},
			trace: "open estimate explain", kind: Scan,
		},
		"an estimate below the page's length is not trusted": {
			rows: plain, request: Request{Filtered: true, CanRank: true, Limit: 2000}, world: world{estimate: 25}, trace: "open estimate", kind: Scan,
		},
		"an outer join may add rows to a short page": {
			rows: rejecting(func(n int) bool { return n > 1 }), request: Request{Filtered: true, CanRank: true, OuterJoin: true},
			trace: "open estimate passing rows", reason: planner.ReasonOuterJoin,
		},
		"the index is too far ahead of a snapshot that cannot move": {
			rows: plain, world: world{staleOpens: 1}, trace: "open position", reason: fallback.OldSnapshot,
		},
	})
}

// once commits a change just before the first fetch.
func once(c change) world {
	return world{beforeFetch: func(n int) change { return map[int]change{1: c}[n] }}
}

func TestCommitDuringASearch(t *testing.T) {
	best, high := key(size), &row{weight: 2 * size}
	reversed := change{}
	for n := 1; n <= size; n++ {
		reversed[key(n)] = &row{weight: float32(3*size - n)}
	}
	onePasses := rejecting(func(n int) bool { return n != 7 })
	runScenarios(t, map[string]scenario{
		"no commit":                      {rows: plain, trace: "open rows position", kind: Answered},
		"it changes no candidate":        {rows: plain, world: once(change{key(1): high}), trace: "open rows position", kind: Answered},
		"it changes only candidates":     {rows: plain, world: once(change{best: high}), trace: "open rows position", kind: Answered},
		"it changes both kinds of row":   {rows: plain, world: once(change{best: high, key(1): high}), trace: "open rows position rows position", kind: Answered},
		"it changes too many other rows": {rows: plain, world: once(reversed), trace: "open rows position open rows position", kind: Answered},
		"it deletes the candidates, and adds a better row": {
			rows: rowsOf(200, func(n int) row { return row{weight: float32(n * n)} }), request: Request{Limit: 1, Recall: 0.99},
			world: once(change{key(200): nil, key(201): {weight: 1e6}}), trace: "open rows position rows position", kind: Answered,
		},
		"an approximate search sees it in the last score": {
			rows: plain, request: Request{Recall: 0.99}, world: once(reversed), trace: "open rows position open rows", kind: Answered,
		},
		"it swaps the one row that passes": {
			rows: onePasses, request: Request{Filtered: true, CanRank: true, Recall: 0.99},
			world: once(change{key(7): nil, key(8): {weight: 8}}), trace: "open estimate passing rows position rows", kind: Answered,
		},
		"it swaps that row in a join": {
			rows: onePasses, request: Request{Filtered: true, CanRank: true, Joined: true, Recall: 0.99},
			world: once(change{key(7): nil, key(8): {weight: 8}}), trace: "open estimate passing rows position open estimate passing rows", kind: Answered,
		},
		"it reveals a hidden candidate": {
			rows:    rowsOf(size, func(n int) row { return row{weight: float32(n), hidden: n == size} }),
			request: Request{RowSecurity: true, KeysFirst: true},
			world:   once(change{best: {weight: size}, key(size - 1): {hidden: true}}), trace: "open visible keys position visible keys position", kind: Restrict,
		},
		"it lands before Postgres picks the first zeros": {
			rows: rowsOf(size, func(n int) row { return row{weight: float32(n / size)} }), request: Request{CanRank: true},
			world: world{beforeFetch: func(n int) change { return map[int]change{2: {key(1): nil, key(size - 1): high}}[n] }},
			trace: "open rows keys zeros rows position rows position", kind: Answered,
		},
		"a page past the end has lost no row": {
			rows: onePasses, request: Request{Filtered: true, CanRank: true, Joined: true, Offset: 5},
			world: once(change{}), trace: "open estimate passing rows position", kind: Answered,
		},
		"commits never stop": {
			rows: plain, world: world{beforeFetch: func(n int) change { return change{best: high, key(n): high} }},
			trace: "open" + " rows position rows position rows position rows position rows position rows position rows position", reason: fallback.ConcurrentCommits,
		},
	})
}

func TestStatisticsSpareTheEstimate(t *testing.T) {
	statistics, request := cost.NewStatistics(), Request{Filtered: true, CanRank: true, NoRecheck: true}
	rows := rejecting(func(n int) bool { return n > size-30 })
	for _, want := range []string{"open estimate rows rows", "open rows"} {
		w := &world{t: t}
		if w.run(rows, request, statistics); w.trace() != want {
			t.Errorf("got %q, want %q", w.trace(), want)
		}
		// What is searched early is what the next search asks for.
		query, likely := FirstQuery(w.request, statistics)
		if !likely || query.K < 33 {
			t.Errorf("the first query of the next search is for %d rows, likely %v", query.K, likely)
		}
	}
}

// An exact search gives Postgres's page as of some moment, whatever the table, the filter and the one commit in between.
func TestRandomSearches(t *testing.T) {
	kinds := map[Kind]int{}
	for seed := range uint64(*seeds) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			oneIn := func(n int) bool { return random.IntN(n) == 0 }
			pick := func(choices ...int) int { return choices[random.IntN(len(choices))] }
			request := Request{
				Limit: pick(1, 5, 40), Offset: pick(0, 0, 7), NullsFirst: oneIn(5), JSONB: oneIn(2),
				Filtered: oneIn(2), CanRank: !oneIn(5), RowSecurity: oneIn(5),
			}
			request.KeysFirst = request.RowSecurity || oneIn(3)
			weights, matching, passing, size := pick(3, 50, 100_000), pick(1, 1, 200), pick(1, 3, 100), pick(30, 300, 1100)
			newRow := func(int) (r row) {
				if r.null = oneIn(pick(4, 100)); !r.null && oneIn(matching) {
					r.weight = float32(random.IntN(weights) - weights/5)
				}
				r.rejected, r.hidden = request.Filtered && !oneIn(passing), request.RowSecurity && oneIn(2)
				return r
			}
			w, rows, at := &world{t: t, estimate: float64(pick(0, 0, 1, size)), unsorted: oneIn(4)}, rowsOf(size, newRow), pick(0, 1, 1, 2)
			w.beforeFetch = func(n int) change {
				if n != at {
					return nil
				}
				c := change{key(size + 1): new(newRow(0))}
				for _, k := range w.best(rows, nil) {
					if oneIn(3) {
						c[k], c[key(1+random.IntN(size))] = nil, new(newRow(0))
					}
				}
				return c
			}
			outcome := w.run(rows, request, nil)
			if kinds[outcome.Kind]++; outcome.Kind == Answered || outcome.Kind == Restrict {
				w.wantPageOfSomeState()
			}
		})
	}
	if kinds[Answered] < *seeds/4 || kinds[Restrict] < *seeds/8 {
		t.Errorf("the outcomes by kind are %v", kinds)
	}
}
