// Command ours is the peer benchmark's worker for package index. It is also
// compiled against the last release, so it may use only the API that the release had.
package main

import (
	"cmp"
	"runtime/debug"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/bigann"
	"github.com/pgsindi/pgsindi/test/peers/internal/worker"
)

// spare is how many rows a search may return to be rescored.
const spare = 32

func main() { worker.Main(&engine{}) }

type engine struct {
	index   *index.Index
	queries []index.Vector
	set     *bigann.Set

	baseMu sync.Mutex
	base   *bigann.Reader
}

func (e *engine) Build(set *bigann.Set) (map[string]any, error) {
	e.set = set
	for _, query := range set.Queries {
		e.queries = append(e.queries, convert(query, nil))
	}
	elapsed, err := e.load(set)
	debug.FreeOSMemory()
	return map[string]any{"seconds": elapsed.Seconds()}, err
}

// load times the build from rows in memory, as the peers' builds are timed.
func (e *engine) load(set *bigann.Set) (time.Duration, error) {
	var err error
	if e.base, err = set.Base(); err != nil {
		return 0, err
	}
	rows, err := e.base.ReadAll()
	if err != nil {
		return 0, err
	}

	start := time.Now()
	if e.index, err = index.New(index.Options{}); err != nil {
		return 0, err
	}
	var key []byte
	var vector index.Vector
	for i, row := range rows {
		key, vector = strconv.AppendInt(key[:0], int64(i), 10), convert(row, vector.IDs)
		if err := e.index.Put(key, vector); err != nil {
			return 0, err
		}
	}
	e.index.Commit()
	elapsed := awaitIdle().Sub(start)
	e.index.Commit()
	return elapsed, nil
}

// awaitIdle waits out background work, such as merges, and returns when it ended.
func awaitIdle() time.Time {
	const interval = 50 * time.Millisecond
	for {
		since, cpu := time.Now(), worker.CPU()
		time.Sleep(interval)
		if worker.CPU()-cpu < interval/20 {
			return since
		}
	}
}

// convert reuses the memory of ids.
func convert(v bigann.Vector, ids []uint32) index.Vector {
	ids = ids[:0]
	for _, term := range v.Terms {
		ids = append(ids, uint32(term))
	}
	return index.Vector{IDs: ids, Weights: v.Weights}
}

func (e *engine) Search(r worker.Request, ids []int32) (int, error) {
	var taken, spareHits atomic.Int64
	var threads errgroup.Group
	for range max(r.Threads, 1) {
		threads.Go(func() error {
			for {
				i := int(taken.Add(1)) - 1
				if i >= r.Count {
					return nil
				}
				hits, err := e.searchOne(r, r.First+i, ids[i*r.K:][:r.K])
				if err != nil {
					return err
				}
				if hits > r.K {
					spareHits.Add(int64(hits - r.K))
				}
			}
		})
	}
	err := threads.Wait()
	return int(spareHits.Load()), err
}

// searchOne returns the number of hits, including the spare ones.
func (e *engine) searchOne(r worker.Request, number int, ids []int32) (int, error) {
	query := index.Query{Vector: e.queries[number], K: r.K, Recall: r.Recall, Effort: r.Effort}
	if r.Rescore {
		query.Spare = spare
	}
	view := e.index.View()
	defer view.Release()
	result, err := view.Search(query)
	if len(result.Hits) > r.K {
		err = e.rescore(result, r.K, e.set.Queries[number])
	}
	for i, hit := range result.Hits[:min(r.K, len(result.Hits))] {
		ids[i] = rowNumber(hit)
	}
	return len(result.Hits), err
}

// rescore does Postgres's part: it orders the spare hits, and those that they
// may displace, by their true scores.
func (e *engine) rescore(result index.Result, k int, query bigann.Vector) error {
	e.baseMu.Lock()
	defer e.baseMu.Unlock()
	reach := result.Hits[k].Score + 2*result.Slack
	tied := result.Hits[slices.IndexFunc(result.Hits, func(h index.Hit) bool { return h.Score <= reach }):]
	for i, hit := range tied {
		row, err := e.base.Row(int64(rowNumber(hit)))
		if err != nil {
			return err
		}
		tied[i].Score, _ = bigann.Dot(query, row)
	}
	slices.SortFunc(tied, func(a, b index.Hit) int { return cmp.Compare(b.Score, a.Score) })
	return nil
}

func rowNumber(hit index.Hit) (row int32) {
	for _, digit := range hit.Key {
		row = 10*row + int32(digit-'0')
	}
	return row
}

func (e *engine) Close() {
	if e.base != nil {
		e.base.Close()
	}
	if e.index != nil {
		e.index.Close()
	}
}
