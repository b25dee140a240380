package pgwire

import (
	"errors"
	"strings"

	"github.com/jackc/pgx/v5/pgproto3"
)

const protocolViolation, invalidAuthorization, queryCanceled = "08P01", "28000", "57014"

// An Error is raised in the client's session. It aborts the client's
// transaction, as any error does.
type Error struct {
	Code    string // SQLSTATE
	Message string
	Detail  string
	Hint    string
}

func (e *Error) Error() string { return e.Message }

func (e *Error) encode(severity string) []byte {
	fields := pgproto3.ErrorResponse{
		Severity: severity, SeverityUnlocalized: severity, Code: e.Code, Message: e.Message, Detail: e.Detail, Hint: e.Hint,
	}
	if severity == "NOTICE" {
		return encode(nil, (*pgproto3.NoticeResponse)(&fields))
	}
	return encode(nil, &fields)
}

// A Failure is Postgres's error for a query of ours.
type Failure struct {
	Code string // SQLSTATE
	// Raised is set if the client has received the error, which ends its statement.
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

// belongsToClient reports whether an error is about the session rather than
// the statement that met it: a cancel, a timeout, a deadlock or a shutdown.
// Hiding it and running the client's statement would defeat its purpose.
func belongsToClient(e *pgproto3.ErrorResponse) bool {
	const lockNotAvailable = "55P03"
	return e.SeverityUnlocalized != "ERROR" || e.Code == lockNotAvailable ||
		strings.HasPrefix(e.Code, "57") || strings.HasPrefix(e.Code, "40")
}

// encode appends a message that we built. Its sizes are bounded far below the
// protocol's, so a failure is a bug.
func encode(dst []byte, message pgproto3.Message) []byte {
	dst, err := message.Encode(dst)
	if err != nil {
		panic(err)
	}
	return dst
}
