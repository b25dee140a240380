// Command ours is the peer benchmark's worker for package index.
package main

import (
	"runtime/debug"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgsindi/pgsindi/index"
	"github.com/pgsindi/pgsindi/internal/bigann"
	"github.com/pgsindi/pgsindi/peers/internal/worker"
)

func main() { worker.Main(&engine{}) }

type engine struct {
	index   *index.Index
	queries []index.Vector
}

func (e *engine) Build(set *bigann.Set) (map[string]any, error) {
	for _, query := range set.Queries {
		e.queries = append(e.queries, convert(query, nil))
	}
	elapsed, err := e.load(set)
	debug.FreeOSMemory()
	return map[string]any{"seconds": elapsed.Seconds()}, err
}

// load times the build from rows in memory, as the peers' builds are timed.
func (e *engine) load(set *bigann.Set) (time.Duration, error) {
	base, err := set.Base()
	if err != nil {
		return 0, err
	}
	defer base.Close()
	rows, err := base.ReadAll()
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

func (e *engine) Search(r worker.Request, ids []int32) error {
	var taken atomic.Int64
	var threads errgroup.Group
	for range max(r.Threads, 1) {
		threads.Go(func() error {
			for {
				i := int(taken.Add(1)) - 1
				if i >= r.Count {
					return nil
				}
				query := index.Query{Vector: e.queries[r.First+i], K: r.K, Recall: r.Recall, Effort: r.Effort}
				if err := e.searchOne(query, ids[i*r.K:][:r.K]); err != nil {
					return err
				}
			}
		})
	}
	return threads.Wait()
}

func (e *engine) searchOne(query index.Query, ids []int32) error {
	view := e.index.View()
	defer view.Release()
	result, err := view.Search(query)
	for i, hit := range result.Hits {
		ids[i] = 0
		for _, digit := range hit.Key {
			ids[i] = 10*ids[i] + int32(digit-'0')
		}
	}
	return err
}

func (e *engine) Close() {
	if e.index != nil {
		e.index.Close()
	}
}
