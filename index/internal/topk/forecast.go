package topk

import (
	"cmp"
	"math"
	"slices"
	"sync/atomic"

	"github.com/pgsindi/pgsindi/index/internal/segment"
	"github.com/pgsindi/pgsindi/simd"
)

const (
	// The estimate takes each list's weight at ranksPerRow times the rank that is wanted.
	ranksPerRow = 4
	// The factor is a moving average of about the last learningSpan searches.
	learningSpan = 50
	// The first forecast is only firstShare of what the forecaster expects, because one that is too high costs more.
	firstShare = 0.8
	// The rank from which the forecast is revised lies extraRanks below the one that chance would give.
	extraRanks = 1
	// If fewer rows than that rank have become candidates, the forecast is multiplied by forecastDecay.
	forecastDecay = 0.75
)

// A Forecaster learns the ratio between the k-th score and an estimate of it that a
// search makes before it reads any posting. The ratio depends on how much the data's
// terms occur together. The zero value is ready for use, from any goroutine.
type Forecaster struct {
	excess   atomic.Uint32 // the bits of the ratio minus 1, as a float32
	searches atomic.Uint32 // how many searches it has learned from, up to learningSpan
}

// Factor returns the ratio.
func (f *Forecaster) Factor() float64 { return 1 + float64(math.Float32frombits(f.excess.Load())) }

// SetFactor replaces the ratio with one that has been learned before.
func (f *Forecaster) SetFactor(factor float64) { f.set(factor, learningSpan) }

func (f *Forecaster) set(factor float64, searches uint32) {
	const limit = 8
	f.excess.Store(math.Float32bits(float32(max(1.0/limit, min(limit, factor)) - 1)))
	if f.searches.Load() != searches {
		f.searches.Store(searches)
	}
}

// SetForecaster gives the searcher its forecaster, which Search and SearchFixed need.
func (s *Searcher) SetForecaster(f *Forecaster) { s.forecaster = f }

// Learn tells the forecaster how a search has turned out.
func (s *Searcher) Learn() {
	if f := s.forecaster; s.estimate > 0 && s.best.hasKPositive() {
		factor, searches := f.Factor(), min(learningSpan, f.searches.Load()+1)
		actual, expected := s.best.threshold, factor*s.estimate
		// This is about the logarithm of their ratio, but stays between -2 and 2.
		miss := 2 * (actual - expected) / (actual + expected)
		f.set(factor*(1+miss/float64(searches+2)), searches)
	}
}

// firstForecast forecasts the k-th score from the first segment. It takes a product
// from near the top of each list, and returns the length of that vector times the
// forecaster's factor. That is zero if the lists are so short that all should be read.
func (s *Searcher) firstForecast(k int) float64 {
	i := 0
	for i < len(s.segments) && s.states[i].passing == 0 {
		i++
	}
	if i == len(s.segments) {
		return 0
	}
	seg, state := &s.segments[i], s.matchTerms(i)
	rank := uint32(min(simd.Window, max(ranksPerRow, ranksPerRow*float64(k)*float64(len(seg.Rows))/float64(s.filter.passing))))
	var squares float64
	for _, matches := range [2][]match{s.translations[state.translation].matches, state.local} {
		for _, m := range matches {
			if list := m.list(seg.Core, 0); list != nil && rank <= list.Len() {
				product := float64(m.Weight) * float64(list.Max()) * float64(seg.Value(list, rank-1))
				squares += product * product
			}
		}
	}
	s.estimate = math.Sqrt(squares) / segment.MaxValue
	return firstShare * s.estimate * s.forecaster.Factor()
}

// revise returns a new forecast of the k-th score, once a share of the rows has been
// scanned. If the rows are in no particular order, those hold about that share of the
// best k. It also returns the floor that would keep the candidates within the effort's limit.
func (s *Searcher) revise(k int, forecast, share float64) (_, floor float64) {
	share = min(1, share)
	rank := min(k, int(float64(k)*share+extraRanks+0.5))
	atRank, floor := s.pool.keysAt(rank, int(s.effort.candidates*(share+0.1)))
	return max(cmp.Or(atRank, forecastDecay*forecast), s.best.threshold), floor
}

// leastForecast returns a product that about k rows of segment i reach, from the open list with the
// greatest one. It corrects a forecast that comes from segments in which the query's topic is rare.
func (s *Searcher) leastForecast(i, k int) float64 {
	seg := s.segments[i].Core
	c := slices.MaxFunc(s.positives, func(a, b cursor) int { return cmp.Compare(a.max, b.max) })
	if rank := k * len(seg.Rows) / s.states[i].passing; rank <= int(c.postings.Len()) {
		return c.max * float64(seg.Value(c.postings, uint32(rank-1))) / segment.MaxValue
	}
	return 0
}
