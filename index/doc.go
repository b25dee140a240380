// Package index is an in-memory, updatable SINDI index. It finds the rows whose
// sparse vectors have the greatest inner product with a query.
//
// One goroutine writes, with methods such as [Index.Put] and [Index.Delete], and
// publishes its changes with [Index.Commit]. Any number of goroutines search, each
// on a [View] of one commit. [View.Save] writes a view to files, and [Load] reads it back.
// [Index.Fit] serves what does not fit in memory from those files. A [Batch] builds a
// large change beside the index, and applies it at once.
//
// A search can be confined to a [Subset] of the rows, or to the rows whose labels
// meet a [Condition]. Labels are a few numbers that each row carries.
//
// A search is either exact or approximate. An approximate search states the recall
// that it wants, and the index measures how much effort that takes by repeating a
// sample of the searches in the background. [View.Calibration] reports the result.
//
// The index stores weights rounded. A [Result] therefore says how far its scores
// can be from those of the original vectors, and how high a row that was left out
// can score.
//
// The package knows nothing of Postgres, or of what a key means.
//
// Invariants:
//   - A view shows whole commits, never changes, and never waits for the writer.
//   - A key is live in at most one place: the memtable or one segment.
//   - A segment's memory is freed when the writer, all merges and all views have
//     released it.
//
// docs/index.md explains the design, the internal packages and the departures from the paper.
package index
