package executor

import (
	"slices"

	"github.com/pgsindi/pgsindi/internal/pgvalue"
	"github.com/pgsindi/pgsindi/internal/replica/catalog"
	"github.com/pgsindi/pgsindi/internal/replica/column"
	"github.com/pgsindi/pgsindi/pgwire"
	"github.com/pgsindi/pgsindi/planner"
)

// A rewriter holds the client's statement, restricted by the searches that have found their keys so far.
type rewriter struct {
	draft  planner.Draft
	params []pgwire.Param
	// A rewritten statement stays prepared while its variant is the same. With reparse it is parsed
	// again whenever the client's statement is, and with unprepared for each use.
	variant             string
	reparse, unprepared bool
}

// query returns a query for a text that takes the draft's parameters, and then the added ones.
func (r *rewriter) query(sql string, added ...pgwire.Param) pgwire.Query {
	return pgwire.Query{SQL: sql, Variant: r.variant, Reparse: r.reparse, Unprepared: r.unprepared, Params: slices.Concat(r.params, added)}
}

// plannerKey describes a table's key to the planner.
func plannerKey(indexed *column.Column) []planner.KeyColumn {
	key := make([]planner.KeyColumn, len(indexed.Key))
	for i, c := range indexed.Key {
		// A partitioned table's primary key has every column that it is partitioned by.
		key[i] = planner.KeyColumn{Name: c.Name, Equals: c.Equals, AsIndexed: c.AsIndexed, Cast: c.Cast, Partitions: indexed.Partitioned}
	}
	return key
}

// appendKey appends the key of a row whose columns are those of the table's key.
func appendKey(key []byte, columns pgwire.Row) []byte {
	for i, text := range columns {
		key = column.AppendKey(key, i, text)
	}
	return key
}

// keyArrays returns an array for each column of the key.
func keyArrays(columns []catalog.KeyColumn, keys [][]byte) []pgwire.Param {
	if len(columns) == 1 {
		return []pgwire.Param{pgvalue.Array(columns[0].Array, keys)}
	}
	values := make([][][]byte, len(columns))
	for _, key := range keys {
		i := 0
		for text := range column.SplitKey(key) {
			values[i] = append(values[i], text)
			i++
		}
	}
	params := make([]pgwire.Param, len(columns))
	for i, column := range columns {
		params[i] = pgvalue.Array(column.Array, values[i])
	}
	return params
}
