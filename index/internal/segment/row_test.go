package segment

import (
	"cmp"
	"math"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/pgsindi/pgsindi/index/internal/dict"
)

func byTerm(a, b Entry) int { return cmp.Compare(a.Term, b.Term) }

func TestRowsDecodeAsTheyWereEncoded(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var terms dict.Dictionary
		for id := range rapid.SampledFrom([]uint32{0, 300, 3000}).Draw(t, "vocabulary") {
			terms.Add(dict.ID(id))
		}
		term := rapid.Uint32Range(0, rapid.SampledFrom([]uint32{400, 5000, 70_000, math.MaxInt32}).Draw(t, "terms"))
		weight := rapid.SampledFrom([]*rapid.Generator[float32]{
			rapid.Float32Range(0.001, 3), rapid.Float32Range(-1e15, 1e15), rapid.Float32Range(-1e-36, 1e-36),
		}).Draw(t, "weights").Filter(func(w float32) bool { return w != 0 })

		f, rows := Forward{Vocabulary: NewVocabulary("", terms)}, [3][]Entry{}
		var c encoder
		for slot := range rows {
			for _, term := range rapid.SliceOfNDistinct(term, 20*slot, 100, rapid.ID).Draw(t, "row") {
				rows[slot] = append(rows[slot], Entry{term, round(weight.Draw(t, "weight"))})
			}
			f.add(dict.ID(uint32(slot)), rows[slot], nil, &c)
		}
		for slot, want := range rows {
			got := slices.SortedFunc(slices.Values(f.decode(slot, nil)), byTerm)
			if slices.SortFunc(want, byTerm); !slices.Equal(got, want) {
				t.Fatalf("row %d is %v, not %v", slot, got, want)
			}
			for _, e := range want {
				if greatest := f.Row(slot).maxExponent(); exponent(e.Weight) > greatest {
					t.Fatalf("row %d has %v, but its greatest exponent is %d", slot, e, greatest)
				}
			}
		}
	})
}

func TestUsualEntriesTakeThreeBytes(t *testing.T) {
	var f Forward
	f.add(dict.ID(0), []Entry{{0, 3}, {1023, 0x1p-13}, {2047, 1}, {65535, 1}, {65536, 1}, {5, -1}, {6, 0x1p-14}}, nil, new(encoder))
	if want := (Extent{Packed: 4 + 2, Wide: 3}); f.Rows[0] != want || len(f.Vectors) != 6*3+1+3*8 {
		t.Errorf("the row is %+v in %d bytes, want %+v", f.Rows[0], len(f.Vectors), want)
	}
}
