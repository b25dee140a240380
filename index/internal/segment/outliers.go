package segment

import "slices"

const (
	// A segment has at most one outlier for each outlierShare rows, plus one.
	outlierShare = 512
	// An outlier's greatest weight exceeds that of the other rows by outlierExponent powers of two.
	outlierExponent = 3
)

// findOutliers returns, in order, the slots of the few rows whose weights are far
// greater than those of the others. A list's 8-bit values are scaled to its
// greatest weight, so such a row would cost every list that it is in its
// precision. Outliers get no postings, and every search scores them directly.
func findOutliers(f *Forward) (outliers []uint16) {
	maxExps := make([]int8, len(f.Rows)) // for each row, the exponent of its greatest weight
	var histogram [256]int
	for slot, extent := range f.Rows {
		if extent.Len() > 0 {
			maxExps[slot] = int8(f.Row(slot).maxExponent())
			histogram[int(maxExps[slot])-subnormal]++
		}
	}
	// Go down the histogram to the first exponent that too many rows reach to be outliers.
	above := 0
	for bin, count := range slices.Backward(histogram[:]) {
		if above += count; above > len(f.Rows)/outlierShare+1 {
			for slot, exp := range maxExps {
				if int(exp)-subnormal >= bin+outlierExponent && f.Rows[slot].Len() > 0 {
					outliers = append(outliers, uint16(slot))
				}
			}
			break
		}
	}
	return outliers
}
