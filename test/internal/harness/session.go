package harness

import (
	"errors"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgsindi/pgsindi/internal/pgtest"
)

// A Session is a connection whose methods fail the test on an error.
type Session struct {
	T    testing.TB
	Conn *pgx.Conn
}

// Dial opens a session, and closes it when the test ends.
func Dial(t testing.TB, url string) *Session {
	t.Helper()
	conn, err := pgx.Connect(ctx, url)
	if err != nil {
		t.Fatal(err)
	}
	s := &Session{t, conn}
	t.Cleanup(s.Close)
	return s
}

// Close ends the session. Later calls do nothing.
func (s *Session) Close() { _ = s.Conn.Close(ctx) }

// Exec runs a statement, and ignores its rows.
func (s *Session) Exec(sql string, args ...any) {
	s.T.Helper()
	if _, err := s.Conn.Exec(ctx, sql, args...); err != nil {
		s.T.Fatalf("%s: %v", sql, err)
	}
}

// Try returns each row as its columns' text, joined by bars.
func (s *Session) Try(sql string, args ...any) ([]string, error) {
	rows, _ := s.Conn.Query(ctx, sql, append([]any{pgx.QueryResultFormats{pgx.TextFormatCode}}, args...)...)
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (string, error) {
		var cells []string
		for _, value := range row.RawValues() {
			if value == nil {
				value = []byte("NULL")
			}
			cells = append(cells, string(value))
		}
		return strings.Join(cells, "|"), nil
	})
}

// Rows is like Try, but fails the test on an error.
func (s *Session) Rows(sql string, args ...any) []string {
	s.T.Helper()
	rows, err := s.Try(sql, args...)
	if err != nil {
		s.T.Fatalf("%s: %v", sql, err)
	}
	return rows
}

// Value returns the rows of a statement as one text, with a line for each row.
func (s *Session) Value(sql string, args ...any) string {
	s.T.Helper()
	return strings.Join(s.Rows(sql, args...), "\n")
}

// Number returns the one integer that a statement selects.
func (s *Session) Number(sql string, args ...any) int {
	s.T.Helper()
	n, err := strconv.Atoi(s.Value(sql, args...))
	if err != nil {
		s.T.Fatalf("%s: %v", sql, err)
	}
	return n
}

// Refusal returns the error that a statement must raise.
func (s *Session) Refusal(sql string, args ...any) *pgconn.PgError {
	s.T.Helper()
	_, err := s.Try(sql, args...)
	pgErr, ok := errors.AsType[*pgconn.PgError](err)
	if !ok {
		s.T.Fatalf("%s: got %v, want an error from Postgres", sql, err)
	}
	return pgErr
}

// Until repeats a statement until it selects true.
func (s *Session) Until(sql string, args ...any) {
	s.T.Helper()
	pgtest.Eventually(s.T, sql, func() bool { return s.Value(sql, args...) == "t" })
}

// Begin sends a statement in the background. The function that it returns waits for the rows or the error.
func (s *Session) Begin(sql string, args ...any) (outcome func() (string, error)) {
	var rows []string
	var err error
	var running sync.WaitGroup
	running.Go(func() { rows, err = s.Try(sql, args...) })
	return func() (string, error) {
		running.Wait()
		return strings.Join(rows, "\n"), err
	}
}

// SQLState returns the code of an error from Postgres, or "" for any other error.
func SQLState(err error) string {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		return pgErr.Code
	}
	return ""
}

// An IndexStatus is a row of SHOW sindi.status.
type IndexStatus struct {
	Relation, Attribute, State string
	Rows, Bytes, LagBytes      *int64
	Detail                     string
}

// Status returns the rows of SHOW sindi.status, which only the proxy answers.
func (s *Session) Status() []IndexStatus {
	s.T.Helper()
	rows, _ := s.Conn.Query(ctx, "SHOW sindi.status")
	status, err := pgx.CollectRows(rows, pgx.RowToStructByName[IndexStatus])
	if err != nil {
		s.T.Fatalf("SHOW sindi.status: %v", err)
	}
	return status
}

// AwaitReady waits until there are n indexes, all ready.
func (s *Session) AwaitReady(n int) {
	s.T.Helper()
	pgtest.Eventually(s.T, strconv.Itoa(n)+" ready indexes", func() bool {
		status := s.Status()
		return len(status) == n && !slices.ContainsFunc(status, func(i IndexStatus) bool { return i.State != "ready" })
	})
}

// AwaitFailed waits until an index has failed for a given cause.
func (s *Session) AwaitFailed(cause string) {
	s.T.Helper()
	s.AwaitStatus("failed", cause)
}

// AwaitStatus waits until an index is in a state, and its detail contains the given text.
func (s *Session) AwaitStatus(state, detail string) {
	s.T.Helper()
	pgtest.Eventually(s.T, "state "+state+" with "+detail, func() bool {
		return slices.ContainsFunc(s.Status(), func(i IndexStatus) bool { return i.State == state && strings.Contains(i.Detail, detail) })
	})
}

// Run is like Exec, but returns the error instead of failing the test.
func (s *Session) Run(sql string) error {
	_, err := s.Conn.Exec(ctx, sql)
	return err
}
