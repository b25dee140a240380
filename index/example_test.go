package index_test

import (
	"fmt"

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
