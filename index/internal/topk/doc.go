// Package topk finds the k rows of a snapshot that have the greatest inner
// product with a query.
//
// A search keeps a threshold, which is the score that a row must reach to be among
// the best k found so far. It takes the segments in turn (search.go):
//
//  1. Prime: if there is no threshold yet, find one cheaply (prime.go).
//  2. Prune: decide from the threshold how much of each posting list to skip (prune.go).
//  3. Accumulate the other postings into a 16-bit sum for each row (accumulate.go).
//  4. Collect the rows whose sum, plus a margin for the skipped postings
//     (margin.go), reaches the threshold, and put them in the candidate pool.
//
// It then reorders the pool (pool.go). Reordering is the paper's word for scoring
// rows by their full vectors (reorder.go). The collector keeps the best of the
// reordered rows, and raises the threshold (collector.go).
//
// An exact search assumes the worst about the postings that it skips. An
// approximate search skips more, and estimates what they add. Its effort, from 1
// to 10, says how cautious it is.
//
// The package knows nothing of writes, files or recall targets. Its caller chooses
// the effort, and keeps the snapshot alive.
//
// Invariants:
//   - A row's sum, plus the bound on its skipped postings, is never below its true score.
//   - Each reordered row has an interval that contains its true score.
//   - An exact search leaves a row out only after it has recorded an upper bound on
//     the row's score. Finish returns the greatest of those bounds.
package topk
