package index

import "slices"

const (
	// At most one row in giantShare is a giant, and one more.
	giantShare = 512
	// giantBinades is by how many powers of two a giant exceeds the other rows.
	giantBinades = 3
)

// findGiants returns the slots of a table's giants, in order.
func findGiants(t *table) (giants []uint16) {
	peaks := make([]int8, len(t.rows)) // by slot, the exponent of the greatest weight
	var counts [256]int
	var row []entry
	for slot, e := range t.rows {
		if peaks[slot] = e.exp; e.wide {
			peaks[slot], row = subnormal, t.read(slot, row)
			for _, e := range row {
				peaks[slot] = max(peaks[slot], int8(exponent(e.weight)))
			}
		}
		if e.len > 0 {
			counts[int(peaks[slot])-subnormal]++
		}
	}
	above := 0
	for bin, count := range slices.Backward(counts[:]) {
		if above += count; above > len(t.rows)/giantShare+1 {
			for slot, peak := range peaks {
				if int(peak)-subnormal >= bin+giantBinades && t.rows[slot].len > 0 {
					giants = append(giants, uint16(slot))
				}
			}
			break
		}
	}
	return giants
}
