package index

import "math"

// moments sums weighted values.
type moments struct{ weight, weightSquares, sum, squares float64 }

func (m *moments) add(value, weight float64) {
	m.weight, m.weightSquares = m.weight+weight, m.weightSquares+weight*weight
	m.sum, m.squares = m.sum+weight*value, m.squares+weight*value*value
}

func (m *moments) mean() float64     { return m.sum / m.weight }
func (m *moments) variance() float64 { return max(0, m.squares/m.weight-m.mean()*m.mean()) }

// standardError is that of the mean. Repeats of a value do not shrink it.
func (m *moments) standardError() float64 { return math.Sqrt(m.variance()*m.weightSquares) / m.weight }
