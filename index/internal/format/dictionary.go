package format

import (
	"github.com/pgsindi/pgsindi/index/internal/dict"
	"github.com/pgsindi/pgsindi/index/internal/mem"
)

// A saved dictionary has a uint64 for each name: either an id, or textFlag plus
// the length of a text. The hash table is not saved, because its seeds differ in
// each process.
const textFlag = 1 << 32

func writeDictionary(w writer, d *dict.Dictionary) {
	words := make([]uint64, d.Len())
	for i := range words {
		name := d.Name(uint32(i))
		if text, ok := name.Text(); ok {
			words[i] = textFlag | uint64(len(text))
		} else {
			words[i] = uint64(name.ID())
		}
	}
	w.numbers(len(words), len(d.AllText()))
	w.bytes(mem.Bytes(words), d.AllText())
}

func readDictionary(r *reader) (d dict.Dictionary) {
	names, size := r.number(), r.number()
	words, text := readArray[uint64](r, names), r.text(size)
	for _, word := range words {
		switch low := uint32(word); {
		case word&textFlag == 0:
			d.Add(dict.ID(low))
		case r.require(int(low) <= len(text)):
			d.Add(dict.Text(text[:low]))
			text = text[low:]
		}
	}
	return d
}
