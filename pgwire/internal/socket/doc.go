// Package socket makes small reads and writes on a network connection cheaper.
// An ordinary system call wakes the monitor thread of Go's scheduler, which costs
// more than the call itself. The package knows nothing of Postgres.
//
// A wrapped connection allows one reader and one writer at a time.
package socket
