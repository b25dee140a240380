package index_test

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/pgsindi/pgsindi/index"
)

func Example() {
	x, err := index.New(index.Options{})
	if err != nil {
		panic(err)
	}
	defer x.Close()

	for key, v := range map[string]index.Vector{
		"pets":  {Tokens: []string{"cat", "dog"}, Weights: []float32{1, 0.5}},
		"lions": {Tokens: []string{"cat", "savanna"}, Weights: []float32{0.25, 2}},
		"ships": {Tokens: []string{"sail"}, Weights: []float32{3}},
	} {
		if err := x.Put([]byte(key), v); err != nil {
			panic(err)
		}
	}
	x.Commit()

	view := x.View()
	defer view.Release()
	result, err := view.Search(index.Query{
		Vector: index.Vector{Tokens: []string{"cat"}, Weights: []float32{2}},
		K:      2,
	})
	if err != nil {
		panic(err)
	}
	for _, hit := range result.Hits {
		fmt.Printf("%s %v\n", hit.Key, hit.Score)
	}
	// Output:
	// pets 2
	// lions 0.5
}

// Labels confine a search to some rows, such as those of one tenant.
func ExampleCondition() {
	x, err := index.New(index.Options{Labels: 1})
	if err != nil {
		panic(err)
	}
	defer x.Close()

	for row := range uint32(6) {
		v, tenant := index.Vector{IDs: []uint32{7}, Weights: []float32{float32(row + 1)}}, row%2
		if err := x.Put(fmt.Appendf(nil, "row %d", row), v, tenant); err != nil {
			panic(err)
		}
	}
	x.Commit()

	view := x.View()
	defer view.Release()
	result, err := view.Search(index.Query{
		Vector: index.Vector{IDs: []uint32{7}, Weights: []float32{1}},
		K:      2,
		Where:  []index.Condition{{Label: 0, Values: []uint32{0}}},
	})
	if err != nil {
		panic(err)
	}
	for _, hit := range result.Hits {
		fmt.Printf("%s: %v\n", hit.Key, hit.Score)
	}
	// Output:
	// row 4: 5
	// row 2: 3
}

func ExampleView_Save() {
	dir, err := os.MkdirTemp("", "index")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)

	x, err := index.New(index.Options{})
	if err != nil {
		panic(err)
	}
	defer x.Close()
	if err := x.Put([]byte("pets"), index.Vector{Tokens: []string{"cat"}, Weights: []float32{1}}); err != nil {
		panic(err)
	}
	x.Commit()

	view := x.View()
	defer view.Release()
	root, err := view.Save(func(name string, write func(io.Writer) error) error {
		file, err := os.Create(filepath.Join(dir, name))
		if err != nil {
			return err
		}
		return errors.Join(write(file), file.Close())
	})
	if err != nil {
		panic(err)
	}

	loaded, err := index.Load(os.DirFS(dir), root, index.Options{})
	if err != nil {
		panic(err)
	}
	defer loaded.Close()
	fmt.Println("rows:", loaded.Len())
	// Output: rows: 1
}
