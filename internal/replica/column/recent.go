package column

import (
	"bytes"
	"hash/maphash"
	"slices"
	"sync"

	"github.com/pgsindi/pgsindi/internal/mvcc"
)

const (
	// maxRecentKeys limits the keys in one list of a transaction, and the keys that one reader is given.
	maxRecentKeys = 50_000
	// maxLoggedKeys is the size beyond which the log drops commits that old readers still need.
	maxLoggedKeys = 500_000
	// Against both limits, a key counts once more for each keyBytes of its length.
	keyBytes = 128
)

// A transaction has the keys that one commit touched in a column. Once it is in the log, only trim changes it.
type transaction struct {
	xid     uint32
	newest  uint32  // the newest xid in the log, up to and including this transaction
	changed keyList // the rows that it changed in the index, or deleted
	added   keyList // the keys that had no row before
	// kept has the rows that it updated without changing them in the index. A reader with an older
	// snapshot finds those through the index. They matter only to a search that runs concurrently
	// with the commit, because that may see their other columns change.
	kept keyList
}

type keyList struct {
	keys    [][]byte
	size    int
	tooMany bool // the keys have been dropped, so any row may be among them
}

func keySize(key []byte) int { return 1 + len(key)/keyBytes }

func (l *keyList) add(key []byte) {
	switch size := l.size + keySize(key); {
	case l.tooMany:
	case size > maxRecentKeys:
		*l = keyList{tooMany: true}
	default:
		l.keys, l.size = append(l.keys, bytes.Clone(key)), size
	}
}

// touchAll records that the transaction may have touched any row.
func (t *transaction) touchAll() {
	if !t.changed.tooMany || !t.added.tooMany || !t.kept.tooMany {
		all := keyList{tooMany: true}
		t.changed, t.added, t.kept = all, all, all
	}
}

// straddles reports whether the transaction may have touched both a key in the set and a key outside it.
func (t *transaction) straddles(set map[string]bool) bool {
	var inside, outside bool
	for _, key := range slices.Concat(t.changed.keys, t.added.keys, t.kept.keys) {
		inside, outside = inside || set[string(key)], outside || !set[string(key)]
	}
	return t.changed.tooMany || t.kept.tooMany || inside && (outside || t.added.tooMany)
}

func (t *transaction) size() int {
	return 1 + t.changed.size + t.added.size + t.kept.size
}

// A recentLog remembers which rows the last commits changed. The index can be ahead of a
// reader: under REPEATABLE READ, or when a commit is streamed before it becomes visible.
// The reader then adds the keys of those rows to its candidates.
type recentLog struct {
	mu           sync.RWMutex
	transactions []*transaction // in commit order
	byXID        map[uint32]*transaction
	size         int   // the sum of the transactions' sizes
	count        int64 // how many transactions were ever added
	// Every commit that is in the index but not in the log is seen by one of these two snapshots.
	loaded, trimmed mvcc.Snapshot
}

func newRecentLog(loaded mvcc.Snapshot) recentLog {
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
	l.size += t.size()
	l.count++
}

// total returns how many transactions were ever added.
func (l *recentLog) total() int64 {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.count
}

// splits reports whether a transaction that the reader sees may straddle the set.
// It considers only the transactions that were added since total returned after.
func (l *recentLog) splits(after int64, reader mvcc.Snapshot, set map[string]bool) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	first := len(l.transactions) - int(l.count-after)
	return first < 0 || slices.ContainsFunc(l.transactions[first:], func(t *transaction) bool { return reader.Sees(t.xid) && t.straddles(set) })
}

// trim takes past snapshots, oldest first, and drops the commits that the oldest one sees. While the
// log is still too large it goes on to the next snapshot, which leaves older readers without the index.
// To avoid that if it can, it first drops the keys of kept rows, oldest first.
func (l *recentLog) trim(snapshots []mvcc.Snapshot) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, t := range l.transactions {
		if l.size <= maxLoggedKeys {
			break
		}
		if n := t.kept.size; n > 0 {
			t.kept, l.size = keyList{tooMany: true}, l.size-n
		}
	}
	for i, old := range snapshots {
		if i > 0 && l.size <= maxLoggedKeys {
			return
		}
		for old.Covers(l.trimmed) && len(l.transactions) > 0 && old.Sees(l.transactions[0].xid) {
			t := l.transactions[0]
			l.transactions[0], l.transactions = nil, l.transactions[1:]
			delete(l.byXID, t.xid)
			l.size -= t.size()
			l.trimmed = old
		}
	}
}

// seenBy returns a function that reports whether a snapshot sees every commit that the index has now.
func (l *recentLog) seenBy() func(mvcc.Snapshot) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	transactions, trimmed := slices.Clone(l.transactions), l.trimmed
	return func(s mvcc.Snapshot) bool {
		return s.Covers(l.loaded) && s.Covers(trimmed) && !slices.ContainsFunc(transactions, func(t *transaction) bool { return !s.Sees(t.xid) })
	}
}

// hiddenFrom returns the keys that were changed by commits which the reader does not see. known is
// false if the list would be incomplete. Added and kept keys are included only if all is set.
// A search does not need the added keys: the reader sees no row with such a key, unless an earlier
// one of these commits deleted it, and then the key is among the changed ones.
func (l *recentLog) hiddenFrom(reader mvcc.Snapshot, all bool) (keys [][]byte, known bool) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if !reader.Covers(l.loaded) || !reader.Covers(l.trimmed) {
		return nil, false
	}
	var lists []keyList
	include := func(t *transaction) {
		if lists = append(lists, t.changed); all {
			lists = append(lists, t.added, t.kept)
		}
	}
	for _, xid := range reader.Running {
		if t := l.byXID[uint32(xid)]; t != nil {
			include(t)
		}
	}
	afterSnapshot := func(xid uint32) bool { return int32(xid-uint32(reader.Xmax)) >= 0 }
	for _, t := range slices.Backward(l.transactions) {
		if !afterSnapshot(t.newest) {
			break
		}
		if afterSnapshot(t.xid) {
			include(t)
		}
	}
	return union(lists)
}

var keySeed = maphash.MakeSeed()

// union returns the distinct keys of the lists. known is false if they are too many.
func union(lists []keyList) (keys [][]byte, known bool) {
	total, size := 0, 0
	for _, list := range lists {
		if total += len(list.keys); list.tooMany {
			return nil, false
		}
	}
	// Each search with an old snapshot comes here. A map of hashes, unlike one of strings, allocates nothing for a key.
	total = min(total, maxRecentKeys)
	keys, positions := make([][]byte, 0, total), make(map[uint64]int32, total)
	for _, list := range lists {
		for _, key := range list.keys {
			hash := maphash.Bytes(keySeed, key)
			if i, found := positions[hash]; found && bytes.Equal(keys[i], key) {
				continue
			}
			if size += keySize(key); size > maxRecentKeys {
				return nil, false
			}
			positions[hash], keys = int32(len(keys)), append(keys, key)
		}
	}
	return keys, true
}
