// Package pgwire relays Postgres sessions, and lets its user answer chosen
// statements by running other statements on the client's own connection. It
// knows nothing of vectors, or of SQL's grammar.
//
// A [Relay] shows the text of each statement to its Claim function. If that
// returns a [Statement], each execution goes to the statement's Answer function,
// which runs queries through a [Call] and returns a [Result] for the client.
//
// A session has two goroutines. The request pump (requests.go) copies the client's
// messages to Postgres, records each request in a queue, and runs Claim and Answer.
// The reply pump (replies.go) copies the replies back, and matches each to its
// request. They build on these internal packages:
//
//	handshake   TLS, the startup packet, connecting to Postgres, and the login
//	pipeline    the queue of requests, and the session's state as the replies show it
//	frame       messages, and copying them through buffers of a fixed size
//	socket      cheap system calls for small reads and writes
//
// Invariants:
//
//   - After the login, only the reply pump writes to the client. An answer of the
//     relay's own replaces the reply to a harmless request that it sends for that
//     purpose. So Postgres decides the answer's order, when it is flushed, and
//     whether it is skipped after an error.
//   - The relay never ends a transaction that holds the client's work, and never
//     touches the unnamed statement or portal unless the client's message would
//     have. A script is the exception: the relay opens its implicit transaction,
//     and ends it where Postgres would.
//   - If a query of the relay's fails, the failure is undone and the client's
//     message is relayed, provided that the transaction's status allows it.
package pgwire
