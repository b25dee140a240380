// Package benchmarks measures replication, the relay and the cost of a search. It has no tests;
// the Makefile's bench targets run it.
package benchmarks

import (
	"context"
	"testing"

	"github.com/pgsindi/pgsindi/test/internal/harness"
)

var ctx = context.Background()

func TestMain(m *testing.M) { harness.Main(m) }
