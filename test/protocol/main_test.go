// Package protocol tests that a client cannot tell the proxy from Postgres: logins, TLS, cancel
// requests, message traces, shutdown and the limits on a session.
package protocol

import (
	"context"
	"testing"

	"github.com/pgsindi/pgsindi/test/internal/harness"
)

var ctx = context.Background()

func TestMain(m *testing.M) { harness.Main(m) }
