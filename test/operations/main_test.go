// Package operations tests what an operator uses: the commands, the SQL functions, health checks,
// metrics and the examples of the manual.
package operations

import (
	"testing"

	"github.com/pgsindi/pgsindi/test/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }
