package pgwire

import (
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"
)

func TestErrorsOfSecretQueriesQuoteNoParameter(t *testing.T) {
	for wantMessage, e := range map[string]pgproto3.ErrorResponse{
		"division by zero": {Code: "22012", Message: "division by zero", Detail: "HIDDEN", Where: "HIDDEN"},
		"its parameters":   {Code: "22P02", Message: `invalid input syntax for type money: "HIDDEN"`, Where: "unnamed portal parameter $1 = '...'"},
	} {
		got := withoutParameters(&e)
		if got.Code != e.Code || !strings.Contains(got.Message, wantMessage) || strings.Contains(fmt.Sprint(*got), "HIDDEN") {
			t.Errorf("%q became %+v", e.Message, got)
		}
	}
}
