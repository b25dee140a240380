// Package citus tests indexes on the shards of a Citus cluster. Most tests run on a mock of
// Citus's catalogs. Those with the build tag citus need the real extension.
package citus

import (
	"context"
	"testing"

	"github.com/pgsindi/pgsindi/test/internal/harness"
)

var ctx = context.Background()

func TestMain(m *testing.M) { harness.Main(m) }
