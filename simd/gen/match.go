package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

// The layouts of a simd.Filter, of a simd.Row and of a simd.Matches.
const (
	filterWords = 0
	filterBytes = 256
	filterHash  = 0x9e37

	rowNext = spanSize
	rowSize = 2 * spanSize

	matchesTerms = 0
	matchesWords = sliceSize
)

// matchStep is how many entries of a row both kernels take at once.
const matchStep = 32

// A matcher has the registers that both Match kernels use.
type matcher struct {
	words, gaps, left  GPVirtual // the entries of the row that are not read yet
	outTerms, outWords GPVirtual
	count              GPVirtual // the entries written so far
}

func (m matcher) out(array GPVirtual) Mem { return Mem{Base: array, Index: m.count, Scale: 2} }

// match emits the loop over the rows. It calls startRow for the code that begins a
// row, and step for the code that takes the next matchStep entries of it.
func match(startRow func(), step func(m matcher)) {
	m := matcher{
		words: GP64(), gaps: GP64(), left: GP64(), count: GP64(),
		outTerms: field("out", matchesTerms), outWords: field("out", matchesWords),
	}
	row, ends := base("rows"), base("ends")
	last := end("rows", row, rowSize)
	XORL(m.count.As32(), m.count.As32())

	prefetchStarts(row, last, rowSize, func(row Mem) {
		next := GP64()
		MOVQ(row.Offset(rowNext+spanData), next)
		PREFETCHT0(Mem{Base: next})
	})

	Label("row")
	CMPQ(row, last)
	JAE(LabelRef("done"))
	prefetchSpan(Mem{Base: row, Disp: rowNext})
	MOVQ(Mem{Base: row, Disp: spanData}, m.words)
	MOVQ(Mem{Base: row, Disp: spanLen}, m.left)
	LEAQ(Mem{Base: m.words, Index: m.left, Scale: 2}, m.gaps)
	startRow()
	TESTQ(m.left, m.left)
	JZ(LabelRef("rowDone"))
	Label("step")
	step(m)
	ADDQ(U8(2*matchStep), m.words)
	ADDQ(U8(matchStep), m.gaps)
	SUBQ(U8(matchStep), m.left)
	JG(LabelRef("step"))
	Label("rowDone")
	MOVL(m.count.As32(), Mem{Base: ends})
	ADDQ(U8(4), ends)
	ADDQ(U8(rowSize), row)
	JMP(LabelRef("row"))

	Label("done")
	VZEROUPPER()
	RET()
}

const matchSignature = "func(filter *byte, rows []byte, out *byte, ends []int32)"

// matchAVX512 keeps both of the filter's sets of 1,024 bits in registers, and packs the matches with VBMI2's compress.
func matchAVX512() {
	// A prefix sum over 32 lanes takes five steps. In the last three, each lane of the upper
	// half of a group of 8, 16 or 32 adds the last lane of the lower half.
	groups := []int{8, 16, 32}
	lastOfLowerHalf := constant("lastOfLowerHalf", len(groups)*64, func(i int) int {
		group, lane := groups[i/64], i%64/2
		return (lane&^(group-1) + group/2 - 1) * (1 - i%2)
	})

	TEXT("matchAVX512", NOSPLIT, matchSignature)
	load := func(m Mem) VecVirtual {
		v := ZMM()
		VMOVDQU64(m, v)
		return v
	}
	filter := Mem{Base: Load(Param("filter"), GP64()), Disp: filterWords}
	sets := [2][2]VecVirtual{{load(filter), load(filter.Offset(64))}, {load(filter.Offset(128)), load(filter.Offset(192))}}
	var sources []VecVirtual
	var upperHalves []OpmaskVirtual
	for i, mask := range []uint32{0xf0f0f0f0, 0xff00ff00, 0xffff0000} {
		r, k := GP32(), K()
		MOVL(U32(mask), r)
		KMOVD(r, k)
		sources, upperHalves = append(sources, load(lastOfLowerHalf.Offset(64*i))), append(upperHalves, k)
	}
	one, gapHigh, lastLane := avx512.broadcast(0x00010001), avx512.broadcast(0x03000300), avx512.broadcast(0x001f001f)
	multiplier, previous := avx512.broadcast(filterHash*0x10001), ZMM()

	// test clears the bits of k for the lanes in which a set lacks the bit numbered key>>6&15 of the word numbered index&63.
	test := func(set [2]VecVirtual, index, key VecVirtual, k OpmaskVirtual) {
		word, shift, bit := ZMM(), ZMM(), ZMM()
		VMOVDQA64(index, word)
		VPERMI2W(set[1], set[0], word)
		VPSRLW(U8(6), key, shift)
		VMOVDQA64(one, bit)
		VPSHLDVW(shift, one, bit) // a rotation, which takes its count modulo 16
		VPTESTMW(word, bit, k, k)
	}
	match(func() { VPXORD(previous, previous, previous) }, func(m matcher) {
		words, terms, t, k := ZMM(), ZMM(), ZMM(), K()
		KMOVD(lowBits(m.left).As32(), k)
		VMOVDQU64(Mem{Base: m.words}, words)
		VPMOVZXBW(Mem{Base: m.gaps}, terms)
		VPSLLW(U8(8), words, t)
		VPTERNLOGD(U8(0xf8), gapHigh, t, terms) // terms |= t & gapHigh
		fillers := K()
		VPTESTNMW(words, words, fillers)
		VPSLLW(U8(8), terms, fillers, terms)
		for _, bits := range []uint8{16, 32} {
			VPSLLQ(U8(bits), terms, t)
			VPADDW(t, terms, terms)
		}
		for i := range groups {
			VPERMW(terms, sources[i], t)
			VPADDW(t, terms, upperHalves[i], terms)
		}
		VPERMW(terms, lastLane, t)
		VPADDW(previous, terms, terms)
		VPADDW(t, previous, previous)

		hash, n := ZMM(), GP64()
		test(sets[0], terms, terms, k)
		VPMULLW(multiplier, terms, hash)
		VPSRLW(U8(10), hash, t)
		test(sets[1], t, hash, k)
		// Compressing straight into memory is very slow on some CPUs.
		VPCOMPRESSW(terms, k, terms)
		VPCOMPRESSW(words, k, words)
		VMOVDQU64(terms, m.out(m.outTerms))
		VMOVDQU64(words, m.out(m.outWords))
		KMOVD(k, n.As32())
		POPCNTL(n.As32(), n.As32())
		ADDQ(n, m.count)
	})
}

// matchAVX2 looks terms up in the filter's two sets of 256 bits with byte shuffles, and packs the matches with shuffles from a table.
func matchAVX2() {
	const zero = 0x80 // makes a shuffle write a zero byte
	repeated := func(name string, pattern ...int) Mem {
		return constant(name, 32, func(i int) int { return pattern[i%len(pattern)] })
	}
	fourthToUpperHalf := repeated("fourthToUpperHalf", zero, zero, zero, zero, zero, zero, zero, zero, 6, 7, 6, 7, 6, 7, 6, 7)
	eighthToAll, powers := repeated("eighthToAll", 14, 15), repeated("powers", 1, 2, 4, 8, 16, 32, 64, 128)
	gapHigh, lowByte, multiplier := repeated("gapHigh", 0, 3), repeated("lowByte", 0xff, 0), repeated("multiplier", filterHash&0xff, filterHash>>8)
	topBit, lowThree := repeated("topBit", 0x80), repeated("lowThree", 7)

	TEXT("matchAVX2", NOSPLIT, matchSignature)
	filter, shuffles := Mem{Base: Load(Param("filter"), GP64()), Disp: filterBytes}, GP64()
	LEAQ(NewDataAddr(Symbol{Name: "·compressShuffles"}, 0), shuffles)
	var sets [2][2]VecVirtual
	for i := range 4 {
		sets[i/2][i%2] = YMM()
		VBROADCASTI128(filter.Offset(16*i), sets[i/2][i%2])
	}
	previous := YMM()

	// decode returns the terms of 16 entries.
	decode := func(words, gaps Mem) VecVirtual {
		terms, t, total := YMM(), YMM(), YMM()
		VMOVDQU(words, t)
		VPMOVZXBW(gaps, terms)
		fillers := YMM()
		VPXOR(fillers, fillers, fillers)
		VPCMPEQW(t, fillers, fillers)
		VPSLLW(U8(8), t, t)
		VPAND(gapHigh, t, t)
		VPOR(t, terms, terms)
		VPSLLW(U8(8), terms, t)
		VPBLENDVB(fillers, t, terms, terms)
		for _, bits := range []uint8{16, 32} {
			VPSLLQ(U8(bits), terms, t)
			VPADDW(t, terms, terms)
		}
		VPSHUFB(fourthToUpperHalf, terms, t)
		VPADDW(t, terms, terms)
		VPSHUFB(eighthToAll, terms, total) // the sum of each 128-bit half
		VPERM2I128(U8(0x08), total, total, t)
		VPADDW(t, terms, terms) // the upper half adds the sum of the lower
		VPADDW(previous, terms, terms)
		VPERM2I128(U8(0x01), total, total, t)
		VPADDW(t, total, total)
		VPADDW(total, previous, previous)
		return terms
	}
	// lookUp returns a vector with all ones in the bytes whose key is in a set. key emits the code that makes 16 keys from 16 terms.
	lookUp := func(set [2]VecVirtual, terms [2]VecVirtual, key func(terms, keys VecVirtual)) VecVirtual {
		keys, t, found, bit := YMM(), YMM(), YMM(), YMM()
		key(terms[0], keys)
		key(terms[1], t)
		VPACKUSWB(t, keys, keys)
		VPSHUFB(keys, set[0], found)
		VPXOR(topBit, keys, t)
		VPSHUFB(t, set[1], t)
		VPOR(t, found, found)
		VPSRLW(U8(4), keys, keys)
		VPAND(lowThree, keys, keys)
		VMOVDQU(powers, bit)
		VPSHUFB(keys, bit, bit)
		VPAND(bit, found, found)
		VPCMPEQB(bit, found, found)
		return found
	}
	match(func() { VPXOR(previous, previous, previous) }, func(m matcher) {
		words, gaps := Mem{Base: m.words}, Mem{Base: m.gaps}
		terms := [2]VecVirtual{decode(words, gaps), decode(words.Offset(32), gaps.Offset(16))}
		found := lookUp(sets[0], terms, func(terms, keys VecVirtual) { VPAND(lowByte, terms, keys) })
		VPAND(lookUp(sets[1], terms, func(terms, keys VecVirtual) {
			VPMULLW(multiplier, terms, keys)
			VPSRLW(U8(8), keys, keys)
		}), found, found)
		VPERMQ(U8(0xd8), found, found) // undoes the order in which VPACKUSWB left the groups of eight
		mask, valid := GP64(), lowBits(m.left)
		VPMOVMSKB(found, mask.As32())
		ANDL(valid.As32(), mask.As32())

		for group := range 4 {
			selected, shuffle, v := GP64(), XMM(), XMM()
			MOVBLZX(mask.As8(), selected.As32())
			SHRL(U8(8), mask.As32())
			SHLL(U8(4), selected.As32())
			VMOVDQU(Mem{Base: shuffles, Index: selected, Scale: 1}, shuffle)
			VEXTRACTI128(U8(group%2), terms[group/2], v)
			VPSHUFB(shuffle, v, v)
			VMOVDQU(v, m.out(m.outTerms))
			VMOVDQU(words.Offset(16*group), v)
			VPSHUFB(shuffle, v, v)
			VMOVDQU(v, m.out(m.outWords))
			POPCNTL(selected.As32(), selected.As32())
			ADDQ(selected, m.count)
		}
	})
}
