package harness

import (
	"bytes"
	wire "encoding/binary"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"
)

// Paths counts the statements for which the proxy sent Postgres a rewritten
// statement, by the path that each took. A statement is counted in one field.
// One that Postgres answers without candidates from the index is in none.
type Paths struct {
	// ShortCut: the rewritten statement carried the Sync, and the client got its rows.
	ShortCut int
	// TurnedDown: it carried the Sync, but the proxy dropped its rows and searched again.
	TurnedDown int
	// Failed: it carried the Sync, and Postgres raised an error.
	Failed int
	// Ordinary: the transaction stayed open until the proxy had checked the rows.
	Ordinary int
}

// Plus returns the sum of two counts.
func (p Paths) Plus(q Paths) Paths {
	return Paths{p.ShortCut + q.ShortCut, p.TurnedDown + q.TurnedDown, p.Failed + q.Failed, p.Ordinary + q.Ordinary}
}

// WantAtLeast checks that each count is at least as high as in least. It suits counts that vary with the seed or the timing.
func WantAtLeast(t testing.TB, what string, got, least Paths) {
	t.Helper()
	if got.ShortCut < least.ShortCut || got.TurnedDown < least.TurnedDown || got.Failed < least.Failed || got.Ordinary < least.Ordinary {
		t.Errorf("%s: got %+v, want at least %+v", what, got, least)
	}
}

// A pathCounter sums the paths of all connections of a link.
type pathCounter struct {
	mu      sync.Mutex // also guards the readers of the connections
	current *Paths
}

// Paths returns the counts since the last call. Call it while no search runs.
//
// A search that runs again looks to Postgres like a client that repeats its
// statement at once, with the same first parameter, in a form that rules out the
// short cut. A test that does so tells the two apart by a call in between.
func (l *Link) Paths() Paths {
	l.counter.mu.Lock()
	defer l.counter.mu.Unlock()
	counts := *l.counter.current
	l.counter.current = new(Paths)
	return counts
}

// A protocolReader splits the bytes of one connection into messages, and follows the searches in them.
type protocolReader struct {
	counter *pathCounter

	requests, replies []byte // the start of a message that has yet to arrive in full
	started           bool   // the startup packet has passed, so each request has a type
	askedForTLS       bool   // the next reply is a single byte
	encrypted         bool

	rewritten map[string]string // the text of each rewritten statement, by its name
	bound     string            // identifies the rewritten statement that was bound since the last Flush or Sync
	counted   bool              // the client's current statement has been counted
	last      *shortCut         // set for as long as its search might run again
}

// A shortCut is a rewritten statement that carried the Sync.
type shortCut struct {
	bound    string
	counts   *Paths // where it was counted
	answered bool
}

// fromProxy takes in bytes that are about to go to Postgres.
func (r *protocolReader) fromProxy(data []byte) {
	r.counter.mu.Lock()
	defer r.counter.mu.Unlock()
	if r.encrypted {
		return
	}
	r.requests = append(r.requests, data...)
	for !r.started {
		if len(r.requests) < 4 || len(r.requests) < int(wire.BigEndian.Uint32(r.requests)) {
			return
		}
		r.askedForTLS = bytes.HasPrefix(r.requests, Encoded(&pgproto3.SSLRequest{}))
		r.started, r.requests = !r.askedForTLS, r.requests[wire.BigEndian.Uint32(r.requests):]
	}
	r.requests = splitMessages(r.requests, r.request)
}

// fromPostgres takes in bytes that are about to go to the proxy.
func (r *protocolReader) fromPostgres(data []byte) {
	r.counter.mu.Lock()
	defer r.counter.mu.Unlock()
	if r.askedForTLS && len(data) > 0 {
		r.askedForTLS, r.encrypted, data = false, data[0] == 'S', data[1:]
	}
	if !r.encrypted {
		r.replies = splitMessages(append(r.replies, data...), r.reply)
	}
}

// splitMessages visits the whole messages in data, and returns what is left.
func splitMessages(data []byte, visit func(kind byte, body []byte)) []byte {
	const headerSize = 5
	for len(data) >= headerSize {
		end := 1 + int(wire.BigEndian.Uint32(data[1:]))
		if end > len(data) || end < headerSize {
			break
		}
		visit(data[0], data[headerSize:end])
		data = data[end:]
	}
	return data
}

// request follows one message to Postgres. A rewritten statement is known by the
// column for its score, and its path by whether a Sync or a Flush follows its Bind.
func (r *protocolReader) request(kind byte, body []byte) {
	switch kind {
	case 'P':
		var parse pgproto3.Parse
		if parse.Decode(body) == nil && strings.Contains(parse.Query, "pgsindi_score") && !strings.HasPrefix(parse.Query, "EXPLAIN") {
			r.rewritten[parse.Name] = parse.Query
		} else {
			delete(r.rewritten, parse.Name)
		}
	case 'B':
		var bind pgproto3.Bind
		if bind.Decode(body) == nil && r.rewritten[bind.PreparedStatement] != "" && len(bind.Parameters) > 0 {
			r.bound = r.rewritten[bind.PreparedStatement] + string(bind.Parameters[0])
		} else if !strings.HasPrefix(bind.PreparedStatement, "pgsindi") {
			r.last = nil // the client has gone on to its next statement
		}
	case 'D':
		// The proxy has the client's statement described before it searches.
		r.counted = r.counted && !bytes.HasPrefix(body, []byte("S"))
	case 'H':
		r.countFlush()
	case 'S', 'Q':
		r.last = nil
		if r.bound != "" {
			r.counter.current.ShortCut++
			r.last = &shortCut{bound: r.bound, counts: r.counter.current}
		}
		r.bound, r.counted = "", false
	}
}

// countFlush counts a statement at the first of its rounds.
func (r *protocolReader) countFlush() {
	if r.bound != "" && !r.counted {
		if counts := r.counter.current; r.last != nil && r.last.counts == counts && r.last.bound == r.bound {
			counts.ShortCut--
			counts.TurnedDown++
		} else {
			counts.Ordinary++
		}
		r.counted, r.last = true, nil
	}
	r.bound = ""
}

// reply follows one message from Postgres.
func (r *protocolReader) reply(kind byte, _ []byte) {
	if r.last == nil || r.last.answered {
		return
	}
	switch kind {
	case 'Z':
		r.last.answered = true
	case 'E':
		r.last.counts.ShortCut--
		r.last.counts.Failed++
		r.last = nil
	}
}
