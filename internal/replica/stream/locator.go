package stream

import (
	"context"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/singleflight"

	"github.com/pgsindi/pgsindi/internal/mvcc"
)

const (
	// rememberedCommits is how many of the stream's last commits a commitLocator remembers.
	rememberedCommits = 1 << 13
	// maxCommitAge is in bytes of WAL. An older commit is ignored, because its 32-bit xid may be from an earlier epoch.
	maxCommitAge = 1 << 30
	// After waiting for the stream has failed to locate a reader's commits, this many readers flush without waiting.
	flushesAfterMiss = 16
)

// A commitLocator finds the LSN that a reader has to wait for: one that is past every commit that the reader can see.
//
// Usually that is the reader's flush position. But with synchronous_commit off, a visible commit may
// lie beyond it, and Postgres streams only flushed WAL. Waiting for the insert position instead could
// hang, because an open transaction's WAL may stay unflushed. So the locator forces a flush, unless it
// can tell that the unflushed WAL holds no commit that the reader sees. It can tell if every
// transaction that has ended since the last known FlushPoint has arrived in the stream.
type commitLocator struct {
	flusher *Flusher
	last    atomic.Pointer[FlushPoint]
	flushes singleflight.Group
	skips   atomic.Int32 // how many more readers flush without waiting for the stream first

	mu      sync.Mutex
	commits [rememberedCommits]commit // indexed by xid, modulo the length
}

type commit struct {
	xid uint32
	end mvcc.LSN
}

// record remembers a commit that has arrived in the stream.
func (l *commitLocator) record(c commit) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.commits[c.xid%rememberedCommits] = c
}

// locate returns the LSN that the reader has to wait for. It may call await to let the stream reach an earlier one first.
func (l *commitLocator) locate(ctx context.Context, reader mvcc.Position, await func(context.Context, mvcc.LSN) error) (mvcc.LSN, error) {
	last := l.last.Load()
	switch {
	case last.covers(reader): // the reader need not wait for later WAL, such as that of a bulk load in progress
		return min(last.LSN, reader.Inserted), nil
	case reader.Inserted <= reader.Flushed:
		l.last.Store(&FlushPoint{reader.Snapshot, reader.Flushed})
		return reader.Flushed, nil
	}
	lsn, ok := l.lastCommitEnd(last, reader)
	if !ok && last != nil && l.skips.Add(-1) < 0 {
		if err := await(ctx, reader.Flushed); err != nil {
			return 0, err
		}
		if lsn, ok = l.lastCommitEnd(last, reader); ok {
			l.skips.Store(0)
		} else {
			l.skips.Store(flushesAfterMiss)
		}
	}
	if ok {
		l.last.Store(&FlushPoint{reader.Snapshot, lsn})
		return lsn, nil
	}
	return l.flush(ctx, reader)
}

// lastCommitEnd returns where the last commit that the reader sees ends. ok is false unless
// every transaction that has ended between since and the reader has arrived in the stream.
func (l *commitLocator) lastCommitEnd(since *FlushPoint, reader mvcc.Position) (end mvcc.LSN, ok bool) {
	if since == nil || reader.Snapshot.Xmax > since.Snapshot.Xmax+rememberedCommits {
		return 0, false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	end = since.LSN
	for xid := range reader.Snapshot.EndedSince(since.Snapshot) {
		c := l.commits[xid%rememberedCommits]
		if c.end == 0 || c.xid != uint32(xid) || c.end+maxCommitAge < reader.Flushed {
			return 0, false
		}
		end = max(end, c.end)
	}
	return end, true
}

// flush forces a flush, which concurrent readers share.
func (l *commitLocator) flush(ctx context.Context, reader mvcc.Position) (mvcc.LSN, error) {
	for {
		// A flush that is already under way may have started too early for this reader. The next one cannot have.
		shared := l.flushes.DoChan("", func() (any, error) {
			point, err := l.flusher.Flush(context.WithoutCancel(ctx), "")
			if err == nil {
				l.last.Store(point)
			}
			return point, err
		})
		select {
		case result := <-shared:
			if result.Err != nil {
				return 0, result.Err
			}
			if point := result.Val.(*FlushPoint); point.covers(reader) {
				return min(point.LSN, reader.Inserted), nil
			}
		case <-ctx.Done():
			return 0, ctx.Err()
		}
	}
}
