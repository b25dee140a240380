package replica

import (
	"strings"
	"time"

	"github.com/pgsindi/pgsindi/internal/mvcc"
)

// maxReadingAge is for how long the figures of a poll stand for the present, if the next poll is slow to end.
const maxReadingAge = 15 * time.Second

// A reading is what the last successful poll learned about the WAL.
type reading struct {
	WAL
	at time.Time
	// maxWALSize is about how many bytes of WAL Postgres keeps even without a slot.
	maxWALSize int64
	// failure is that of the latest poll, if that has failed.
	failure error
}

// WAL has figures about the server's write-ahead log.
type WAL struct {
	// Flushed is how far it is, and Retained the most bytes of it that a slot of any proxy holds back.
	Flushed  mvcc.LSN
	Retained int64
}

// outdated returns why the reading may no longer be true, or "".
func (r *reading) outdated() string {
	switch {
	case r.failure != nil:
		return r.failure.Error()
	case time.Since(r.at) > maxReadingAge:
		return "the last look at it was at " + r.at.UTC().Format(time.RFC3339)
	}
	return ""
}

// warnings returns what is wrong although an index answers, or "". The caller holds mu.
func (r *Replica) warnings() string {
	// A confirmation would count as a standby's if synchronous_standby_names had come to match the proxy.
	// Only a poll can rule that out, so the slot is not confirmed without one.
	if why := r.reading.outdated(); why != "" {
		return strings.TrimSuffix("the replication slot retains WAL until the catalog can be read again: "+why+"; "+r.warning, "; ")
	}
	return r.warning
}

// retainsTooMuch reports whether the stream has to end because the catalog cannot be read. Until it can, the slot
// is not confirmed and the logs of recent commits are not trimmed. The indexes go on answering through a short
// failure, or for as long as that takes no more WAL than Postgres keeps anyway.
func (s *supervisor) retainsTooMuch() bool {
	return s.stream != nil && time.Since(s.reading.at) > s.options.StreamTimeout &&
		int64(s.stream.position()-s.reading.Flushed) > s.reading.maxWALSize
}
