package replica

import (
	"bytes"
	"slices"
	"sync"
)

const (
	// maxRecentKeys is the most keys kept of one transaction, and given to one reader.
	maxRecentKeys = 10_000
	// maxLoggedKeys is the size past which a log keeps only what the present needs.
	maxLoggedKeys = 500_000
)

// A transaction is the keys that one commit changed in a column.
type transaction struct {
	xid     uint32
	keys    [][]byte
	tooMany bool   // so keys is empty
	newest  uint32 // the newest xid in the log up to here
}

func (t *transaction) touch(key []byte) {
	if t.tooMany || len(t.keys) == maxRecentKeys {
		t.touchAll()
		return
	}
	t.keys = append(t.keys, bytes.Clone(key))
}

func (t *transaction) touchAll() { t.keys, t.tooMany = nil, true }

// A recentLog remembers what the last commits changed. The index can be ahead
// of a reader: under REPEATABLE READ, or when a commit is streamed before it
// becomes visible. The reader then adds the changed keys to its candidates.
type recentLog struct {
	mu           sync.RWMutex
	transactions []*transaction // in commit order
	byXID        map[uint32]*transaction
	keys         int
	// Each commit that is in the index but not in the log has ended for one of these.
	loaded, trimmed Snapshot
}

func newRecentLog(loaded Snapshot) recentLog {
	return recentLog{byXID: map[uint32]*transaction{}, loaded: loaded}
}

func (l *recentLog) add(t *transaction) {
	l.mu.Lock()
	defer l.mu.Unlock()
	t.newest = t.xid
	if n := len(l.transactions); n > 0 && int32(l.transactions[n-1].newest-t.xid) > 0 {
		t.newest = l.transactions[n-1].newest
	}
	l.transactions = append(l.transactions, t)
	l.byXID[t.xid] = t
	l.keys += len(t.keys)
}

// trim drops the commits that old sees or, if the log is large, that now does.
func (l *recentLog) trim(old, now Snapshot) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.keys > maxLoggedKeys {
		old = now
	}
	if !old.covers(l.trimmed) {
		return
	}
	for len(l.transactions) > 0 && old.sees(l.transactions[0].xid) {
		t := l.transactions[0]
		l.transactions[0], l.transactions = nil, l.transactions[1:]
		delete(l.byXID, t.xid)
		l.keys -= len(t.keys)
		l.trimmed = old
	}
}

// hiddenFrom returns the keys changed by commits that reader does not see, if it knows them all.
func (l *recentLog) hiddenFrom(reader Snapshot) (keys [][]byte, known bool) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	known = reader.covers(l.loaded) && reader.covers(l.trimmed)
	include := func(t *transaction) {
		keys = append(keys, t.keys...)
		known = known && !t.tooMany && len(keys) <= maxRecentKeys
	}
	for _, xid := range reader.running {
		if t := l.byXID[uint32(xid)]; t != nil && known {
			include(t)
		}
	}
	afterSnapshot := func(xid uint32) bool { return int32(xid-uint32(reader.xmax)) >= 0 }
	for _, t := range slices.Backward(l.transactions) {
		if !known || !afterSnapshot(t.newest) {
			break
		}
		if afterSnapshot(t.xid) {
			include(t)
		}
	}
	return keys, known
}
