// Package security tests that no role gains data or rights through the proxy.
package security

import (
	"context"
	"testing"

	"github.com/pgsindi/pgsindi/test/internal/harness"
)

var ctx = context.Background()

func TestMain(m *testing.M) { harness.Main(m) }
