package simd

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"
	"testing"
)

type posting struct {
	slot  uint16
	value uint8
}

// appendList stores a list with this many postings in its head, and returns a run that reads all of it.
func appendList(to *Postings, list []posting, head int) Run {
	run := Run{Head: uint32(len(to.Heads)), Tail: uint32(len(to.Tails)), HeadLen: uint32(head), TailLen: uint32(len(list) - head)}
	appendSlots := func(to []byte, block []posting) []byte {
		for _, p := range block {
			to = binary.LittleEndian.AppendUint16(to, p.slot)
		}
		return to
	}
	for block := range slices.Chunk(list[:head], Block) {
		for _, p := range block {
			to.Heads = append(to.Heads, p.value)
		}
		to.Heads = appendSlots(to.Heads, block)
	}
	for block := range slices.Chunk(list[head:], Block) {
		to.Tails = appendSlots(append(to.Tails, block[0].value), block)
	}
	return run
}

// list returns a random list of at most c.n+1 postings, and a run on it. Its slots are about evenly spaced.
func (c trial) list(to *Postings, spacing int) ([]posting, Run) {
	slot := c.IntN(2) * (Window - spacing)
	list := fill(1+c.n>>c.IntN(3), func() posting {
		slot += spacing
		return posting{uint16(slot - spacing), uint8(1 + c.IntN(255))}
	})
	slices.SortFunc(list, func(a, b posting) int { return cmp.Compare(b.value, a.value) })
	run := appendList(to, list, min(len(list), Block*(1+c.IntN(6))))
	run.Scale, run.Least = uint16(c.Uint32()>>c.IntN(12)>>16), uint8(c.IntN(256)*c.IntN(2))
	run.NextHead, run.NextTail = c.Uint32()>>c.IntN(32), c.Uint32()>>c.IntN(32)
	return list, run
}

// accumulator returns an accumulator that lies next to a guard page.
func (c trial) accumulator(t *testing.T) *Accumulator {
	t.Helper()
	return &guarded(t, make([]Accumulator, 1), c.atEnd)[0]
}

func TestFill(t *testing.T) {
	eachTrial(t, func(t *testing.T, c trial) {
		a, n, value := new(Accumulator), c.n, uint8(1+c.IntN(255))
		if c.atEnd {
			n = Window - c.n
		}
		c.level.Fill(a, n, value)
		if slices.ContainsFunc(a.Sums[:n], func(sum uint8) bool { return sum != value }) || a.Carries != [Window]uint8{} {
			t.Fatalf("%v: a sum is not set, or a count of carries is", c)
		}
	})
}

func TestAccumulate(t *testing.T) {
	eachTrial(t, func(t *testing.T, c trial) {
		var postings Postings
		var runs []Run
		got, want := c.accumulator(t), new(Accumulator)
		c.level.Fill(got, Window, uint8(c.Uint32()))
		got.Carries[0] = []uint8{0, 1, 254, 255}[c.IntN(4)]
		want.Sums, want.Carries = got.Sums, got.Carries
		reached := want.Reached[:0]
		for range 1 + c.n%7 {
			list, run := c.list(&postings, []int{1, 3, 40503}[c.n%3])
			for i, p := range list {
				value := p.value
				if i >= int(run.HeadLen) {
					value = list[i/Block*Block].value
				}
				afterHeadBlock := i > 0 && i%Block == 0 && i <= int(run.HeadLen)
				if afterHeadBlock && list[i-1].value < run.Least || i >= int(run.HeadLen) && value < run.Least {
					break
				}
				run.Read++
				sum := int(want.Sums[p.slot]) + min(255, int(value)*int(run.Scale)/256+1)
				if want.Sums[p.slot] = uint8(sum); sum > 255 && want.Carries[p.slot] < 255 {
					if want.Carries[p.slot]++; want.Carries[p.slot] == 1 {
						reached = append(reached, p.slot)
					}
				}
			}
			runs = append(runs, run)
		}
		gotRuns := guarded(t, runs, c.atEnd)
		for i := range gotRuns {
			gotRuns[i].Read = math.MaxUint32
		}
		postings = Postings{guarded(t, postings.Heads, c.atEnd), guarded(t, postings.Tails, c.atEnd)}
		n := c.level.Accumulate(got, &Postings{}, &Postings{}, nil) + c.level.Accumulate(got, &postings, &postings, gotRuns)
		if got.Sums != want.Sums || got.Carries != want.Carries || !slices.Equal(got.Reached[:n], reached) || !slices.Equal(gotRuns, runs) {
			t.Fatalf("%v: sums equal: %v; carries equal: %v; %d reached, want %d; runs %v, want %v",
				c, got.Sums == want.Sums, got.Carries == want.Carries, n, len(reached), gotRuns, runs)
		}
	})
}

func TestAccumulateReportsEverySlotOfAWindow(t *testing.T) {
	eachTrial(t, func(t *testing.T, c trial) {
		if c.n > 0 {
			return
		}
		var postings Postings
		var slot uint16
		run := appendList(&postings, fill(Window, func() posting { slot++; return posting{slot, 255} }), Block)
		run.Scale = 256
		a := c.accumulator(t)
		c.level.Fill(a, Window, 255)
		if n := c.level.Accumulate(a, &postings, &postings, []Run{run, run}); n != Window || a.Reached[0] != 1 || a.Reached[Window-1] != 0 {
			t.Errorf("%d slots are reported, from %d to %d", n, a.Reached[0], a.Reached[Window-1])
		}
	})
}

// Subtract may take off less than a posting stands for, but never more. In the head, it takes off at most a step less.
func TestSubtract(t *testing.T) {
	eachTrial(t, func(t *testing.T, c trial) {
		var postings Postings
		list := fill(c.n+1, func() posting { return posting{value: uint8(1 + c.IntN(255))} })
		slices.SortFunc(list, func(a, b posting) int { return cmp.Compare(b.value, a.value) })
		for i := range list {
			list[i].slot = uint16(i)
		}
		run, a := appendList(&postings, list, min(len(list), 2*Block)), new(Accumulator)
		run.Scale = uint16(c.IntN(256))
		c.level.Fill(a, Window, 200)
		Subtract(a, &Postings{guarded(t, postings.Heads, c.atEnd), guarded(t, postings.Tails, c.atEnd)}, &run)
		after := func(value uint8) uint8 { return uint8(max(1, 200-int(value-1)*int(run.Scale)/256)) }
		for i, p := range list {
			least, most := after(p.value), uint8(200)
			if i < int(run.HeadLen) {
				most = least
			} else if i+Block < len(list) {
				most = after(list[i+Block].value)
			}
			if sum := a.Sums[i]; sum < least || sum > most {
				t.Fatalf("%v: posting %d leaves %d, want %d to %d", c, i, sum, least, most)
			}
		}
	})
}
