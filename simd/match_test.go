package simd

import (
	"encoding/binary"
	"slices"
	"testing"
)

type entry struct{ gap, weight uint16 }

func (e entry) word() uint16 { return e.weight&^GapMask | e.gap>>8 }

// encodeRow returns the bytes of a Row, followed by padding that is not zero.
func encodeRow(entries []entry) (data []byte) {
	for _, e := range entries {
		data = binary.LittleEndian.AppendUint16(data, e.word())
	}
	for _, e := range entries {
		data = append(data, uint8(e.gap))
	}
	return append(data, slices.Repeat([]byte{1}, Padding)...)
}

func TestMatch(t *testing.T) {
	eachTrial(t, func(t *testing.T, c trial) {
		type found struct{ term, word uint16 }
		var filter Filter
		var rows []Row
		var all [][]found
		wanted, total := map[uint16]bool{}, 0
		for i := range 1 + c.n%5 {
			entries := fill(c.n>>i, func() entry {
				return entry{uint16(c.IntN(MaxGap+1) >> c.IntN(10)), uint16(c.Uint32()) * uint16(min(1, c.IntN(10)))}
			})
			var row []found
			var term uint16
			for _, e := range entries {
				if term += e.gap; e.word() == 0 {
					term += 255 * e.gap
				}
				if row = append(row, found{term, e.word()}); c.IntN(len(entries)) < 8 {
					wanted[term] = true
					filter.Add(term)
				}
			}
			data := guarded(t, encodeRow(entries), c.atEnd)
			rows, all, total = append(rows, Row{&data[0], len(entries), Span{&data[0], len(data) * (i % 2)}}), append(all, row), total+len(entries)
		}
		out := &Matches{guarded(t, make([]uint16, total+Padding), c.atEnd), guarded(t, make([]uint16, total+Padding), c.atEnd)}
		ends := guarded(t, make([]int32, len(rows)), c.atEnd)
		c.level.Match(&filter, nil, out, nil)
		c.level.Match(&filter, rows, out, ends)

		// The output must be a subsequence of each row that has all the wanted entries.
		at, falsePositives := int32(0), 0
		for i, row := range all {
			for _, e := range row {
				switch {
				case at < ends[i] && (found{out.Terms[at], out.Words[at]}) == e:
					if at++; !wanted[e.term] {
						falsePositives++
					}
				case wanted[e.term]:
					t.Fatalf("%v: row %d lacks %v", c, i, e)
				}
			}
			if at != ends[i] {
				t.Fatalf("%v: row %d ends at %d, want %d", c, i, ends[i], at)
			}
		}
		if falsePositives > 8+total/10 {
			t.Errorf("%v: %d of %d entries are false positives", c, falsePositives, total)
		}
	})
}

func TestMatchOfWholeRows(t *testing.T) {
	eachTrial(t, func(t *testing.T, c trial) {
		var filter Filter
		var want Matches
		entries := fill(c.n, func() entry { return entry{1, uint16(c.Uint32()) | 1<<15} })
		for i, e := range entries {
			want.Terms, want.Words = append(want.Terms, uint16(i+1)), append(want.Words, e.word())
			filter.Add(uint16(i + 1))
		}
		got, ends := Matches{make([]uint16, c.n+Padding), make([]uint16, c.n+Padding)}, []int32{0}
		c.level.Match(&filter, []Row{{Data: &encodeRow(entries)[0], Len: c.n}}, &got, ends)
		if !slices.Equal(got.Terms[:ends[0]], want.Terms) || !slices.Equal(got.Words[:ends[0]], want.Words) {
			t.Fatalf("%v: the %d matches are not the row's entries", c, ends[0])
		}
	})
}
