// Package index is an in-memory, updatable SINDI index: it finds the rows whose
// sparse vectors have the greatest inner product with a query.
//
// One goroutine writes, with Put, Delete, Rekey and Clear, and publishes its
// changes with Commit. Any number search, each on a View of one commit.
//
// A search may be confined to a Subset of the rows, or to those whose labels, a
// few numbers that each row carries, meet some conditions.
//
// An approximate search takes the least effort that reached its recall when a
// sample of earlier searches was repeated; View.Calibration tells how that stands.
//
// View.Save writes a view to files, and Load reads them back.
//
// The package knows nothing of Postgres, or of what a key means. It stores
// weights rounded, so a Result says how far its scores may be from those that a
// caller computes from the original vectors, and how good a row left out may be.
//
// Invariants:
//   - A segment never changes once sealed, nor do deletion marks once shared.
//   - A key is live in at most one segment, or else in the writer's tail.
//   - A segment's memory is freed when neither the writer, a merge nor a view
//     holds it.
//   - An accumulated sum, plus the bound on the postings not read, is never less
//     than the row's true score.
//
// docs/index.md describes the layout and the departures from the paper.
package index
