package recall

import "math"

// Features are the numbers by which one kind of query is told from another. They
// are logarithms, so the distance between two of them measures a ratio.
type Features [featureCount]float64

// The last feature is known only after the search.
const featureCount, knownBeforeSearch = 5, 4

// NewFeatures returns the features that are known before a search:
//   - terms is the number of the query's terms.
//   - variation is the variance of its weights, divided by their squared mean.
//   - density is the number of postings in its lists, for each row.
//   - rarity is above 1 if its greater weights are on its rarer terms.
func NewFeatures(terms, variation, density, rarity float64) Features {
	const minVariation = 0.003
	return Features{boundedLog(terms), boundedLog(variation + minVariation), boundedLog(density), boundedLog(rarity)}
}

// SetScoreRatio sets the last feature: the k-th score that the search found,
// divided by the greatest score that the query's lists could add up to.
func (f *Features) SetScoreRatio(ratio float64) { f[knownBeforeSearch] = boundedLog(ratio) }

// boundedLog is a logarithm that is finite for every x, even for zero and NaN.
func boundedLog(x float64) float64 {
	const least = 1e-5
	if !(x > least) {
		return math.Log(least)
	}
	return math.Log(min(x, 1/least))
}
