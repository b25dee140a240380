// Package clients tests real drivers, ORMs and PgBouncer. The programs are in the folders beside
// this file, and the tests that run them have the build tag clients.
package clients

import (
	"context"
	"testing"

	"github.com/pgsindi/pgsindi/test/internal/harness"
)

var ctx = context.Background()

func TestMain(m *testing.M) { harness.Main(m) }
