// Package stats keeps the running mean and variance of a series of values. It
// knows nothing of what they measure, and stores only their sums.
package stats

import "math"

// Moments summarizes a series of values. The zero value is an empty series,
// whose mean and variance are NaN.
type Moments struct {
	N, Sum  float64
	squares float64
}

// Add adds a value to the series.
func (m *Moments) Add(value float64) {
	m.N, m.Sum, m.squares = m.N+1, m.Sum+value, m.squares+value*value
}

// Mean returns the mean of the values.
func (m *Moments) Mean() float64 { return m.Sum / m.N }

// Variance returns the population variance of the values.
func (m *Moments) Variance() float64 { return max(0, m.squares/m.N-m.Mean()*m.Mean()) }

// StandardError returns the standard error of the mean.
func (m *Moments) StandardError() float64 { return math.Sqrt(m.Variance() / m.N) }
