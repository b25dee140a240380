package bench

import (
	"context"
	"fmt"
	"maps"
	"math"
	"math/bits"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/pgsindi/pgsindi/internal/bigann"
)

// A Synthetic names a generated set. The same fields give the same bytes on any
// machine, because the weights are computed with only products, quotients and square
// roots, which no compiler fuses and every CPU rounds alike.
type Synthetic struct {
	Kind          string
	Rows, Queries int
	Seed          uint64
}

// DefaultKind is the kind of set for a run that names no data.
const DefaultKind = "topical"

// A model generates the rows and the queries of one kind of set.
type model struct {
	dimensions int
	row, query func(*vectorBuilder)
}

var models = map[string]func(random) model{DefaultKind: topical, "uniform": uniform, "lexical": lexical}

// Kinds lists the kinds of set.
func Kinds() string { return strings.Join(slices.Sorted(maps.Keys(models)), ", ") }

func (s Synthetic) check() error {
	if models[s.Kind] == nil {
		return fmt.Errorf("invalid --synthetic %q; it must be one of %s", s.Kind, Kinds())
	}
	return nil
}

func (s Synthetic) write(ctx context.Context, dir string) error {
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return err
	}
	// Each file has a random stream of its own, so a smaller set is the start of a larger one.
	m := models[s.Kind](newRandom(s.Seed, 0))
	write := func(name string, stream uint64, rows int, fill func(*vectorBuilder)) error {
		d := &vectorBuilder{random: newRandom(s.Seed, stream), weights: make([]float32, m.dimensions)}
		return bigann.WriteCSR(ctx, filepath.Join(dir, name), int64(rows), m.dimensions, func() bigann.Vector {
			fill(d)
			return d.finish()
		})
	}
	if err := write(bigann.QueriesFile, 1, s.Queries, m.query); err != nil {
		return err
	}
	return write(bigann.BaseFile, 2, s.Rows, m.row)
}

// topical imitates SPLADE. A topic is a list of terms, the first of which are
// the likeliest and the heaviest. A vector mixes a few topics with light terms
// that are common everywhere.
func topical(r random) model {
	const dimensions, topicCount, topicTerms = 30522, 8192, 256
	topics := make([][topicTerms]int, topicCount)
	for i := range topics {
		for place := range topicTerms {
			// The terms that define a topic are rarer than those that go with it.
			topics[i][place] = r.zipf(dimensions, max(16, 1024/(place+1)))
		}
	}
	mix := func(d *vectorBuilder, entries int, strengths ...float64) {
		for i, strength := range strengths {
			topic := &topics[d.zipf(topicCount, 512)]
			for len(d.terms) < entries*(i+1)/(len(strengths)+1) {
				place := d.zipf(topicTerms, 4)
				d.raise(topic[place], strength*d.spread(0.3)/math.Sqrt(float64(place+2)))
			}
		}
		for len(d.terms) < entries {
			d.raise(d.zipf(dimensions, 16), 0.6*d.spread(0.1)*d.spread(0.1))
		}
	}
	return model{
		dimensions: dimensions,
		row:        func(d *vectorBuilder) { mix(d, d.around(126), 4.5, 3.5, 2.5) },
		query:      func(d *vectorBuilder) { mix(d, d.around(45), 4.5, 2) },
	}
}

// uniform has no structure for an index to exploit.
func uniform(random) model {
	const dimensions = 30000
	fill := func(d *vectorBuilder, entries int) {
		for len(d.terms) < entries {
			d.raise(d.IntN(dimensions), d.spread(0))
		}
	}
	return model{dimensions, func(d *vectorBuilder) { fill(d, d.around(150)) }, func(d *vectorBuilder) { fill(d, d.around(50)) }}
}

// lexical imitates weighted words: their frequencies follow Zipf's law, rare
// ones weigh more, and queries are short.
func lexical(random) model {
	const dimensions = 250000
	fill := func(d *vectorBuilder, entries int) {
		for len(d.terms) < entries {
			rank := d.zipf(dimensions, 2)
			d.raise(rank, float64(bits.Len(uint(rank+1)))*d.spread(0.2)/8)
		}
	}
	return model{dimensions, func(d *vectorBuilder) { fill(d, d.around(40)) }, func(d *vectorBuilder) { fill(d, d.around(6)) }}
}

type random struct{ *rand.Rand }

func newRandom(seed, stream uint64) random { return random{rand.New(rand.NewPCG(seed, stream))} }

// zipf returns a rank below n, with a probability proportional to 1/(rank+offset).
func (r random) zipf(n, offset int) int {
	octaves := bits.Len(uint((n + offset - 1) / offset))
	for {
		low := offset << r.IntN(octaves)
		if x := low + r.IntN(low); x < n+offset && r.IntN(x) < low {
			return x - offset
		}
	}
}

// around returns a number with the given mean, and within two thirds of it.
func (r random) around(mean int) int {
	reach := mean*2/3 + 1
	return mean + r.IntN(reach) - r.IntN(reach)
}

// spread returns a number above low, up to 1.
func (r random) spread(low float64) float64 {
	const steps = 1 << 20
	return float64(steps-r.IntN(steps-int(low*steps))) / steps
}

// A vectorBuilder collects the entries of one vector.
type vectorBuilder struct {
	random
	terms   []int32
	weights []float32 // by term
	done    bigann.Vector
}

// raise raises a term's weight to at least the given one, which must be positive.
func (d *vectorBuilder) raise(term int, weight float64) {
	if d.weights[term] == 0 {
		d.terms = append(d.terms, int32(term))
	}
	d.weights[term] = max(d.weights[term], float32(weight))
}

// finish returns the vector, which is valid until the next call, and empties the builder.
func (d *vectorBuilder) finish() bigann.Vector {
	slices.Sort(d.terms)
	d.done = bigann.Vector{Terms: append(d.done.Terms[:0], d.terms...), Weights: d.done.Weights[:0]}
	for _, term := range d.terms {
		d.done.Weights, d.weights[term] = append(d.done.Weights, d.weights[term]), 0
	}
	d.terms = d.terms[:0]
	return d.done
}
