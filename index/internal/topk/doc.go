// Package topk finds the k rows of a snapshot that have the greatest inner
// product with a query.
//
// The threshold is the score that a row must reach to be among the best k. The
// higher it is, the fewer postings a search has to read. A search therefore does not
// wait to learn it, but works with a forecast (forecast.go), and checks that afterwards.
// Its steps are in search.go:
//
//  1. Scan each segment (scan.go, cursor.go). Decide from the forecast how much of each posting
//     list to skip (prune.go), and add the other postings into an 8-bit sum for each
//     row. The rows whose sum reaches a floor enter the candidate pool (pool.go).
//  2. Reorder the pool, best first, until a row's sum plus a margin for its skipped
//     postings (margin.go) is below the threshold. Reordering is the paper's word for
//     scoring rows by their full vectors (reorder.go). The collector keeps the best of
//     the reordered rows, and raises the threshold (collector.go).
//  3. Scan again the segments whose forecast has turned out too high.
//
// An effort from 1 to 10 says how cautious these steps are (effort.go). An exact search
// takes the first two at a low effort, only to find the threshold. It then scans the
// segments again, and assumes the worst about the postings that it skips.
//
// Where segments are read from files, a search that waits for the disk asks for its next pages ahead of time (disk.go).
//
// The package knows nothing of writes, file formats or recall targets. Its caller chooses
// the effort, keeps the snapshot alive, and guards its mapped files.
//
// Invariants:
//   - A row's sum, plus the bound on its skipped postings, is never below its true score.
//   - No row is reordered twice, and each reordered row has an interval that contains its true score.
//   - An exact search leaves a row out only after it has recorded an upper bound on
//     the row's score. Finish returns the greatest of those bounds.
//   - A forecast affects the time of an exact search, and never its result.
package topk
