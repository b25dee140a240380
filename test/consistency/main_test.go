// Package consistency tests that a search sees exactly the commits that it should: in transactions,
// beside concurrent writes, while replication lags, and under random faults.
package consistency

import (
	"context"
	"testing"

	"github.com/pgsindi/pgsindi/test/internal/harness"
)

var ctx = context.Background()

func TestMain(m *testing.M) { harness.Main(m) }
