// Package search tests which statements the index answers, and that the rows, the errors and the
// cost are those of Postgres alone.
package search

import (
	"context"
	"testing"

	"github.com/pgsindi/pgsindi/test/internal/harness"
)

var ctx = context.Background()

func TestMain(m *testing.M) { harness.Main(m) }
