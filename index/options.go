package index

import (
	"cmp"
	"fmt"

	"github.com/pgsindi/pgsindi/simd"
)

const (
	minWindow = 64
	maxGamma  = 1_000_000
)

// Options are mostly the parameters of the SINDI paper. The zero value suits
// nearly everyone: each search then prunes as much as its Recall allows.
//
// If Alpha is below 1, or Beta or Gamma is set, those parameters decide how an
// approximate search prunes, and its Recall is ignored. A search with a Recall of 1
// is exact under any options.
type Options struct {
	// Alpha, in (0, 1], is the share of each row's mass that gets postings. A
	// vector's mass is the sum of its weights' magnitudes. The default is 1.
	Alpha float64
	// Beta, in (0, 1], is the share of a query's mass whose postings are read.
	// The default is 1.
	Beta float64
	// Gamma, from 1 to 1,000,000, is how many candidates are reordered, that is,
	// scored by their full vectors. The default is 500 + 10*K, and the least is K.
	Gamma int
	// Window, from 64 to 65,536, is the most rows in a segment.
	// The default is 65,536.
	Window int

	// Labels is how many numbers each row carries for Query.Where. The default is none.
	Labels int
}

func (o Options) check() error {
	switch {
	case !(o.Alpha >= 0 && o.Alpha <= 1):
		return fmt.Errorf("alpha is %v, but must be above 0 and at most 1", o.Alpha)
	case !(o.Beta >= 0 && o.Beta <= 1):
		return fmt.Errorf("beta is %v, but must be above 0 and at most 1", o.Beta)
	case o.Gamma < 0 || o.Gamma > maxGamma:
		return fmt.Errorf("gamma is %d, but must be from 1 to %d", o.Gamma, maxGamma)
	case o.Window != 0 && (o.Window < minWindow || o.Window > simd.Window):
		return fmt.Errorf("window is %d, but must be from %d to %d", o.Window, minWindow, simd.Window)
	case o.Labels < 0:
		return fmt.Errorf("labels is %d, but must not be negative", o.Labels)
	}
	return nil
}

func (o Options) checkLabels(labels []uint32) error {
	if len(labels) != o.Labels {
		return fmt.Errorf("a row has %d labels, but the index takes %d", len(labels), o.Labels)
	}
	return nil
}

func (o Options) alpha() float64 { return cmp.Or(o.Alpha, 1) }
func (o Options) beta() float64  { return cmp.Or(o.Beta, 1) }
func (o Options) window() int    { return cmp.Or(o.Window, simd.Window) }

func (o Options) gamma(k int) int { return max(k, cmp.Or(o.Gamma, 500+10*k)) }

// fixed reports whether the paper's parameters decide the pruning, in place of the recall target.
func (o Options) fixed() bool { return o.alpha() < 1 || o.Beta != 0 || o.Gamma != 0 }
