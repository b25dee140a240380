package upstream

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// The SQLSTATE codes that the replica reacts to, under Postgres's names for them.
const (
	InvalidCatalogName         = "3D000"
	InvalidSchemaName          = "3F000"
	InsufficientPrivilege      = "42501"
	UndefinedColumn            = "42703"
	WrongObjectType            = "42809"
	UndefinedFunction          = "42883"
	UndefinedTable             = "42P01"
	InvalidColumnReference     = "42P10"
	TooManyConnections         = "53300"
	ConfigurationLimitExceeded = "53400"
	LockNotAvailable           = "55P03"
	CannotConnectNow           = "57P03"
)

// The outages that a replication connection detects without an error from Postgres.
var (
	ErrShutDown = errors.New("the server is shutting down")
	ErrSilent   = errors.New("the server has gone silent")
)

// SQLState returns the code of an error that Postgres raised, and "" for any other error.
func SQLState(err error) string {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		return pgErr.Code
	}
	return ""
}

// IsRefusal reports whether Postgres rejected the login or the database, which a retry does not cure.
func IsRefusal(err error) bool {
	return strings.HasPrefix(SQLState(err), "28") || SQLState(err) == InvalidCatalogName
}

// IsOutage reports whether Postgres is down or unreachable, or has ended the session.
func IsOutage(err error) bool {
	if state := SQLState(err); state != "" {
		return strings.HasPrefix(state, "57") || strings.HasPrefix(state, "08")
	}
	_, network := errors.AsType[*net.OpError](err)
	_, connecting := errors.AsType[*pgconn.ConnectError](err)
	return network || connecting || slices.ContainsFunc(
		[]error{io.EOF, io.ErrUnexpectedEOF, context.DeadlineExceeded, pgconn.ErrConnClosed, ErrShutDown, ErrSilent},
		func(cause error) bool { return errors.Is(err, cause) })
}

// IsTransient reports whether a query that has failed may well succeed a little later.
func IsTransient(err error) bool { return IsOutage(err) || SQLState(err) == TooManyConnections }
