package pgwire

import (
	"errors"
	"strings"

	"github.com/jackc/pgx/v5/pgproto3"
)

const queryCanceled = "57014"

// An Error is raised in the client's session. It aborts the client's
// transaction, as any error does.
type Error struct {
	Code    string // SQLSTATE
	Message string
	Detail  string
	Hint    string
}

func (e *Error) Error() string { return e.Message }

// A Failure is returned when Postgres reports an error for a query of a Call.
type Failure struct {
	Code string // SQLSTATE
	// Raised reports that the client has received the error, so its statement has failed.
	Raised bool
}

func (f *Failure) Error() string { return "an internal statement failed with SQLSTATE " + f.Code }

// ErrTooLarge is returned for a result that exceeds what a session may hold.
var ErrTooLarge = errors.New("the result is too large to hold")

var (
	errCanceled    = &Error{Code: queryCanceled, Message: "canceled by the client's request"}
	errServerGone  = errors.New("the connection to Postgres is closed")
	errSkipped     = errors.New("an earlier error has voided the pipeline")
	errUnsupported = errors.New("the statement does not fit its parameters or formats")
)

// isAboutSession reports whether an error concerns the session rather than the statement
// that met it: a cancel, a timeout, a deadlock or a shutdown. The client must get such an
// error, since suppressing it and running the client's statement would defeat its purpose.
func isAboutSession(e *pgproto3.ErrorResponse) bool {
	const lockNotAvailable = "55P03"
	return e.SeverityUnlocalized != "ERROR" || e.Code == lockNotAvailable ||
		strings.HasPrefix(e.Code, "57") || strings.HasPrefix(e.Code, "40")
}
