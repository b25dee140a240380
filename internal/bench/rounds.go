package bench

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// shortestTurn is the least time for which a setting searches in each round.
const shortestTurn = 100 * time.Millisecond

// A setting is one way to search. It becomes one line of the results.
type setting struct {
	line
	// build is the index that answers, or nil if Postgres does.
	build  *build
	grader *grader
	// search answers one of the grader's queries. All threads call it at once.
	search func(ctx context.Context, thread, query int) (answer, error)
	// wrappers run around each series of searches. The first is the outermost.
	wrappers []wrapper
	// turn, if set, replaces shortestTurn.
	turn time.Duration
}

// A wrapper calls use, and does whatever must happen before, during or after that call.
type wrapper func(ctx context.Context, use func() error) error

func (s *setting) wrap(w wrapper) { s.wrappers = append(s.wrappers, w) }

// An answer is a raw result, which is decoded only after the clock has stopped.
type answer interface {
	rows() ([]int32, error)
}

// A sample holds the measurements of one or more passes over some queries.
type sample struct {
	elapsed   time.Duration
	latencies []time.Duration
	recalls   float64 // the sum of the searches' recalls
	short     int     // how many results had fewer rows than they should
}

func (s *sample) recall() float64 { return s.recalls / float64(len(s.latencies)) }

// sample searches for the queries from first to end, over and over, until the
// searches have taken atLeast.
func (r *run) sample(ctx context.Context, s *setting, first, end int, atLeast time.Duration) (*sample, error) {
	result := new(sample)
	return result, s.wrapped(ctx, func() error {
		for {
			if err := r.pass(ctx, s, first, end, result); err != nil || result.elapsed >= atLeast {
				return err
			}
		}
	})
}

// wrapped calls use inside the setting's wrappers.
func (s *setting) wrapped(ctx context.Context, use func() error) error {
	for _, wrap := range slices.Backward(s.wrappers) {
		inner := use
		use = func() error { return wrap(ctx, inner) }
	}
	return use()
}

// pass times the queries from first to end, grades them, and adds the results to a sample.
// It repeats queries only if there are fewer of them than threads.
func (r *run) pass(ctx context.Context, s *setting, first, end int, to *sample) error {
	queries := end - first
	searches := queries * ((r.Threads + queries - 1) / queries)
	answers, latencies := make([]answer, searches), make([]time.Duration, searches)
	var taken atomic.Int64
	var threads errgroup.Group
	start := time.Now()
	for thread := range r.Threads {
		threads.Go(func() (err error) {
			for i := int(taken.Add(1)) - 1; i < searches && ctx.Err() == nil; i = int(taken.Add(1)) - 1 {
				query, sent := first+i%queries, time.Since(start)
				if answers[i], err = s.search(ctx, thread, query); err != nil {
					return fmt.Errorf("%s: query %d: %w", s.Setting, query, err)
				}
				latencies[i] = time.Since(start) - sent
			}
			return ctx.Err()
		})
	}
	if err := threads.Wait(); err != nil {
		return err
	}
	to.elapsed += time.Since(start)
	to.latencies = append(to.latencies, latencies...)

	for i, answer := range answers {
		rows, err := answer.rows()
		if err != nil {
			return err
		}
		recall, err := s.grader.recall(first+i%queries, rows)
		if err != nil {
			return err
		}
		if to.recalls += recall; len(rows) < len(s.grader.answers[first+i%queries].best) {
			to.short++
		}
	}
	return nil
}

// recall returns the recall of one pass over the queries from first on.
func (r *run) recall(ctx context.Context, s *setting, first int) (float64, error) {
	result, err := r.sample(ctx, s, first, len(s.grader.queries), 0)
	return result.recall(), err
}

// timeInRounds times the settings and fills in their lines. Every setting takes a turn
// in each round, so that all are exposed to the same noise from the machine.
func (r *run) timeInRounds(ctx context.Context, settings ...*setting) error {
	samples := make([][]*sample, len(settings))
	for round := range r.Rounds {
		r.say("Round %d of %d, with %d settings.", round+1, r.Rounds, len(settings))
		for i, s := range settings {
			result, err := r.sample(ctx, s, 0, len(s.grader.queries), cmp.Or(s.turn, shortestTurn))
			if err != nil {
				return err
			}
			samples[i] = append(samples[i], result)
		}
	}
	for i, s := range settings {
		s.summarize(samples[i])
	}
	return nil
}

func (l *line) summarize(rounds []*sample) {
	var recall float64
	var qps, p50, p99 []float64
	for _, round := range rounds {
		recall += round.recall()
		l.Short += float64(round.short) / float64(len(round.latencies)*len(rounds))
		qps = append(qps, float64(len(round.latencies))/round.elapsed.Seconds())
		p50 = append(p50, 1000*quantile(round.latencies, 0.5).Seconds())
		p99 = append(p99, 1000*quantile(round.latencies, 0.99).Seconds())
	}
	l.Recall = recall / float64(len(rounds))
	l.QPS, l.P50, l.P99 = quantile(qps, 0.5), quantile(p50, 0.5), quantile(p99, 0.5)
}

// quantile sorts the values, and returns the least that a share q of them do not exceed.
func quantile[T cmp.Ordered](values []T, q float64) T {
	slices.Sort(values)
	return values[int(math.Ceil(q*float64(len(values))))-1]
}
