// Package replication tests that the index follows its table through writes, migrations,
// restarts, checkpoints and shortages of memory.
package replication

import (
	"context"
	"testing"

	"github.com/pgsindi/pgsindi/test/internal/harness"
)

var ctx = context.Background()

func TestMain(m *testing.M) { harness.Main(m) }
