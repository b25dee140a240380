package replica

import (
	"context"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/singleflight"

	"github.com/pgsindi/pgsindi/internal/mvcc"
)

const (
	// knownCommits is how many of the stream's last commits a fence remembers.
	knownCommits = 1 << 13
	// A commit that lies further back in the WAL may be of an earlier epoch's xid.
	knownSpan = 1 << 30
	// Once the stream has failed to account for a reader's commits, it gets another chance after so many flushes.
	patience = 16
)

// A mark is a flushed LSN that lies past the commit of every transaction that has ended for a snapshot.
type mark struct {
	snapshot mvcc.Snapshot
	lsn      mvcc.LSN
}

// A fence finds the LSN that a reader must wait for. Only flushed WAL is
// streamed, and with synchronous_commit off a visible commit may lie beyond
// it. Waiting for the inserted position instead could hang behind an open
// transaction. So when unflushed WAL might hold a commit, the fence flushes it.
// It holds none if each transaction that has ended since the last mark has come down the stream.
type fence struct {
	flusher *flusher
	last    atomic.Pointer[mark]
	flights singleflight.Group
	doubt   atomic.Int32 // readers to go until the stream's next chance

	mu      sync.Mutex
	commits [knownCommits]commit // by xid
}

type commit struct {
	xid uint32
	end mvcc.LSN
}

func (f *fence) note(c commit) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.commits[c.xid%knownCommits] = c
}

// target returns the LSN. It may call await to have the stream reach an earlier one.
func (f *fence) target(ctx context.Context, reader mvcc.Position, await func(context.Context, mvcc.LSN) error) (mvcc.LSN, error) {
	m := f.last.Load()
	switch {
	case m.serves(reader): // so a bulk load's WAL need not be waited for
		return min(m.lsn, reader.Inserted), nil
	case reader.Inserted <= reader.Flushed:
		f.last.Store(&mark{reader.Snapshot, reader.Flushed})
		return reader.Flushed, nil
	}
	lsn, ok := f.account(m, reader)
	if !ok && m != nil && f.doubt.Add(-1) < 0 {
		if err := await(ctx, reader.Flushed); err != nil {
			return 0, err
		}
		if lsn, ok = f.account(m, reader); ok {
			f.doubt.Store(0)
		} else {
			f.doubt.Store(patience)
		}
	}
	if ok {
		f.last.Store(&mark{reader.Snapshot, lsn})
		return lsn, nil
	}
	return f.flush(ctx, reader)
}

func (m *mark) serves(reader mvcc.Position) bool {
	return m != nil && (m.lsn >= reader.Inserted || m.snapshot.Covers(reader.Snapshot))
}

// account returns where the last of the reader's commits since a mark ends, if the stream has brought them all.
func (f *fence) account(since *mark, reader mvcc.Position) (end mvcc.LSN, ok bool) {
	if since == nil || reader.Snapshot.Xmax > since.snapshot.Xmax+knownCommits {
		return 0, false
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	end = since.lsn
	for xid := range reader.Snapshot.EndedSince(since.snapshot) {
		c := f.commits[xid%knownCommits]
		if c.end == 0 || c.xid != uint32(xid) || c.end+knownSpan < reader.Flushed {
			return 0, false
		}
		end = max(end, c.end)
	}
	return end, true
}

// flush shares one forced flush among the readers that it serves.
func (f *fence) flush(ctx context.Context, reader mvcc.Position) (mvcc.LSN, error) {
	for {
		// A flight that is already under way may have started too early; the next one cannot have.
		flight := f.flights.DoChan("", func() (any, error) {
			flushed, err := f.flusher.flush(context.WithoutCancel(ctx), "")
			if err == nil {
				f.last.Store(flushed)
			}
			return flushed, err
		})
		select {
		case result := <-flight:
			if result.Err != nil {
				return 0, result.Err
			}
			if m := result.Val.(*mark); m.serves(reader) {
				return min(m.lsn, reader.Inserted), nil
			}
		case <-ctx.Done():
			return 0, ctx.Err()
		}
	}
}
