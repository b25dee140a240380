package demo

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

const (
	// scanLimit is the timeout of a search without the index, which would take minutes on a large set.
	scanLimit = 10 * time.Second
	// A search is repeated maxRuns times, or until the runs have taken runBudget.
	maxRuns   = 21
	runBudget = 500 * time.Millisecond

	maxCellWidth  = 60
	queryCanceled = "57014"
)

// compare prints a search's rows, and its time with and without the proxy.
func (r *run) compare(ctx context.Context, proxied *pgx.Conn, s search) error {
	r.printf("\n%s:\n\n  %s;\n\n", s.title, strings.ReplaceAll(s.sql, "\n", "\n  "))
	table, indexed, err := measure(ctx, proxied, s)
	if err != nil {
		return err
	}
	r.printTable(table)
	r.printf("\n  with the index:    %s\n", formatDuration(indexed))

	timeout := strconv.FormatInt(scanLimit.Milliseconds(), 10)
	if _, err := r.direct.Exec(ctx, "SELECT set_config('statement_timeout', $1, false)", timeout); err != nil {
		return err
	}
	_, scanned, err := measure(ctx, r.direct, s)
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && pgErr.Code == queryCanceled {
		r.printf("  without the index: stopped after %s (over %.0f times as long)\n", formatDuration(scanLimit), float64(scanLimit/indexed))
		return nil
	}
	if err != nil {
		return err
	}
	r.printf("  without the index: %s (%.1f times as long)\n", formatDuration(scanned), float64(scanned)/float64(indexed))
	return nil
}

// measure returns a search's result and the median time of several runs.
func measure(ctx context.Context, conn *pgx.Conn, s search) (table [][]string, median time.Duration, err error) {
	var times []time.Duration
	for first := time.Now(); len(times) < maxRuns && time.Since(first) < runBudget; {
		start := time.Now()
		if table, err = fetch(ctx, conn, s); err != nil {
			return nil, 0, err
		}
		times = append(times, time.Since(start))
	}
	slices.Sort(times)
	return table, times[(len(times)-1)/2], nil
}

// fetch returns a search's column names and then its rows, as text.
func fetch(ctx context.Context, conn *pgx.Conn, s search) ([][]string, error) {
	rows, err := conn.Query(ctx, s.sql, slices.Concat([]any{pgx.QueryResultFormats{pgx.TextFormatCode}}, s.args)...)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	var names []string
	for _, field := range rows.FieldDescriptions() {
		names = append(names, field.Name)
	}
	table := [][]string{names}
	for rows.Next() {
		var cells []string
		for _, value := range rows.RawValues() {
			cells = append(cells, string(value))
		}
		table = append(table, cells)
	}
	return table, rows.Err()
}

func (r *run) printTable(table [][]string) {
	w := tabwriter.NewWriter(r.Stdout, 0, 0, 2, ' ', 0)
	for _, row := range table {
		for _, cell := range row {
			if runes := []rune(cell); len(runes) > maxCellWidth {
				cell = string(runes[:maxCellWidth-3]) + "..."
			}
			fmt.Fprint(w, "\t", cell)
		}
		fmt.Fprintln(w)
	}
	_ = w.Flush()
}

func formatDuration(d time.Duration) string {
	if d >= time.Second {
		return fmt.Sprintf("%.1f s", d.Seconds())
	}
	return fmt.Sprintf("%.2f ms", d.Seconds()*1000)
}
