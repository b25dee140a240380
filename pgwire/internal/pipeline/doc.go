// Package pipeline tracks the requests that a session has sent to Postgres, matches
// each reply to its request, and derives the session's state from the replies.
//
// It is the only state that a session's two pumps share. The request pump calls
// Push before it sends a request. The reply pump calls Match or Fail for each
// reply, and the Request that it gets back says where the reply goes. A Batch is
// a series of the relay's own requests, and an Exchange collects its replies.
//
// The package holds no connection, and does not know why a request was sent.
//
// Invariants:
//
//   - The queue has the requests in the order in which Postgres receives them.
//   - A request that Postgres skips after an error leaves the queue at once, so
//     that nobody waits for its reply.
//   - State is as of the last reply. It is the state that the next request will
//     meet only if no request is in flight.
//   - One mutex guards a Pipeline and its Watch, and is never held while waiting.
package pipeline
