package index

import (
	"sync"
	"testing"

	"golang.org/x/sys/unix"
)

func TestMemoryReturnsToTheSystem(t *testing.T) {
	rows, _ := corpora["uniform"].draw(20_000, 0)
	x := load(t, Options{}, rows)
	if cap(x.memtable.Vectors) > 0 {
		t.Errorf("the memtable keeps %d words after a load", cap(x.memtable.Vectors))
	}
	block := x.segments[0].Memory.Block()
	isMapped := func() bool { return unix.Msync(block, unix.MS_ASYNC) == nil }
	view := x.View()
	x.Close()
	if !isMapped() {
		t.Fatal("a segment was unmapped under a view")
	}
	view.Release()
	if isMapped() {
		t.Error("a segment is still mapped after its last view")
	}
}

// A search that read an unmapped segment would crash.
func TestReleaseDuringASearch(t *testing.T) {
	rows, queries := corpora["dense"].draw(5000, 1)
	for range 20 {
		x := load(t, Options{}, rows)
		view, searching := x.View(), make(chan struct{})
		x.Close()
		var reader sync.WaitGroup
		reader.Go(func() {
			for started := sync.OnceFunc(func() { close(searching) }); ; started() {
				result, err := view.Search(Query{Vector: queries[0], K: 1000})
				if err != nil {
					return
				}
				if len(result.Hits) != 1000 {
					t.Errorf("%d hits", len(result.Hits))
				}
			}
		})
		<-searching
		view.Release()
		reader.Wait()
	}
}
