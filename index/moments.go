package index

import "math"

// moments sums values.
type moments struct{ n, sum, squares float64 }

func (m *moments) add(value float64) {
	m.n, m.sum, m.squares = m.n+1, m.sum+value, m.squares+value*value
}

func (m *moments) mean() float64     { return m.sum / m.n }
func (m *moments) variance() float64 { return max(0, m.squares/m.n-m.mean()*m.mean()) }

// standardError is that of the mean.
func (m *moments) standardError() float64 { return math.Sqrt(m.variance() / m.n) }
