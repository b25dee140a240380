// Package pgwire relays Postgres sessions, and lets its user answer chosen
// statements by running other statements on the client's own connection. It
// knows nothing of vectors, or of SQL's grammar.
//
// Each session has two pumps. One copies the client's messages upstream and
// notes each request in a queue. The other copies replies back and ticks the
// requests off. Messages stream through fixed buffers, whatever their size.
//
// Invariants:
//
//   - Only the reply pump writes to the client. What we answer ourselves is
//     tied to a harmless upstream request and sent in place of that request's
//     reply. So its order, its flushing, and its being skipped after an error
//     are all Postgres's own.
//   - We never end a transaction that holds the client's work, and never touch
//     the unnamed statement or portal unless the client's message would have. A
//     script's implicit transaction is one that we open, and end where Postgres would.
//   - When a statement of ours fails, the failure is undone and the client's
//     message is relayed, wherever the transaction's state allows.
package pgwire
