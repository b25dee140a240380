package replica

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
)

const progressInterval = 5 * time.Second

var errChanged = errors.New("the table changed as its load began")

// A load fills columns from the snapshot of a new slot, and has the slot's stream catch up.
type load struct {
	*Replica
	parts   []*loadPart
	started time.Time
	cancel  context.CancelFunc
	done    chan struct{}
	stream  *stream // once done, set if any part has a column
}

// A loadPart ends with either a column or an error.
type loadPart struct {
	id     int64
	rows   *atomic.Int64
	column *Column
	err    error
}

func startLoad(ctx context.Context, r *Replica, parts []*loadPart) *load {
	slices.SortFunc(parts, func(a, b *loadPart) int { return cmp.Compare(a.id, b.id) })
	l := &load{Replica: r, parts: parts, started: time.Now(), done: make(chan struct{})}
	ctx, l.cancel = context.WithCancel(ctx)
	go func() {
		defer close(l.done)
		if err := contain(func() error { return l.run(ctx) }); err != nil {
			l.discard()
			for _, part := range parts {
				part.err = cmp.Or(part.err, err)
			}
		}
	}()
	return l
}

// contain turns a panic into an error, so that it ends one load or stream and not the proxy.
func contain(run func() error) (err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("internal error: %v", p)
		}
	}()
	return run()
}

func (l *load) discard() {
	if l.stream != nil {
		l.stream.stop()
		l.stream = nil
	}
	for _, part := range l.parts {
		if part.column != nil {
			part.column.close("its load did not finish")
			part.column = nil
		}
	}
}

func (l *load) run(ctx context.Context) error {
	slot, err := makeSlot(ctx, l.config)
	if err != nil {
		return explainSlotError(err, l.config.User)
	}
	defer slot.release()

	var columns []*Column
	for _, part := range l.parts {
		if part.err = contain(func() error { return l.fill(ctx, part, slot.snapshot) }); part.err == nil {
			columns = append(columns, part.column)
		} else if part.column != nil {
			part.column.close("its load failed")
			part.column = nil
		}
	}
	if len(columns) == 0 {
		return nil
	}
	if l.stream, err = startStream(ctx, slot, columns, &l.flusher); err != nil {
		return fmt.Errorf("cannot start replication: %w", err)
	}
	present, err := l.flusher.flush(ctx)
	if err != nil {
		return err
	}
	return l.stream.await(ctx, present.lsn)
}

// fill reads a part's table as of the exported snapshot.
func (l *load) fill(ctx context.Context, part *loadPart, exported string) error {
	conn, err := pgx.ConnectConfig(ctx, l.config)
	if err != nil {
		return err
	}
	defer hangUp(conn)
	d, snapshot, err := openTable(ctx, conn, part.id, exported)
	if err != nil {
		return err
	}
	if part.column, err = newColumn(d, snapshot); err != nil {
		return err
	}

	// Keys and filter columns come as text, which is how the stream gives them.
	asText := func(name string) string { return fmt.Sprintf("format('%%s', %s)", pgx.Identifier{name}.Sanitize()) }
	var fields []string
	for _, column := range d.key {
		fields = append(fields, asText(column.Name))
	}
	fields = append(fields, pgx.Identifier{d.attribute}.Sanitize())
	for _, column := range d.filters {
		fields = append(fields, fmt.Sprintf("CASE WHEN %s IS NOT NULL THEN %s END", pgx.Identifier{column.Name}.Sanitize(), asText(column.Name)))
	}
	sink := &copySink{column: part.column, rows: part.rows}
	defer l.logProgress(d.name(), part.rows)()
	_, err = conn.PgConn().CopyTo(ctx, sink,
		fmt.Sprintf("COPY (SELECT %s FROM ONLY %s) TO STDOUT (FORMAT binary)", strings.Join(fields, ", "), d.table))
	if err != nil {
		return fmt.Errorf("cannot read the table: %w", err)
	}
	part.column.publish()
	debug.FreeOSMemory() // the load's buffers, which an idle proxy would keep for minutes
	return nil
}

// openTable enters the exported snapshot, and locks the table of an index
// against rewrites, after which that snapshot would see it empty.
func openTable(ctx context.Context, conn *pgx.Conn, id int64, exported string) (d definition, snapshot Snapshot, err error) {
	if _, err := conn.Exec(ctx, "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET TRANSACTION SNAPSHOT '"+
		strings.ReplaceAll(exported, "'", "''")+"'"); err != nil {
		return d, snapshot, err
	}
	before, err := readDefinitions(ctx, conn, id)
	if err != nil || len(before) != 1 || before[0].problem != "" {
		return d, snapshot, cmp.Or(err, errChanged)
	}
	if _, err := conn.Exec(ctx, "LOCK TABLE ONLY "+before[0].table+" IN ACCESS SHARE MODE"); err != nil {
		return d, snapshot, err
	}
	after, err := readDefinitions(ctx, conn, id)
	if err != nil || len(after) != 1 || after[0].table != before[0].table || after[0].rewritten {
		return d, snapshot, cmp.Or(err, errChanged)
	}
	var text string
	if err := conn.QueryRow(ctx, "SELECT pg_current_snapshot()::text").Scan(&text); err != nil {
		return d, snapshot, err
	}
	snapshot, err = ParseSnapshot(text)
	return after[0], snapshot, err
}

func (l *load) logProgress(name string, rows *atomic.Int64) (stop func()) {
	l.log.Info("index loading", "index", name)
	done := make(chan struct{})
	go func() {
		for tick := time.Tick(progressInterval); ; {
			select {
			case <-tick:
				l.log.Info("index loading", "index", name, "rows", rows.Load())
			case <-done:
				return
			}
		}
	}()
	return func() { close(done) }
}

// A copySink takes a binary COPY. Postgres sends a message for each row, and
// each message is one Write.
type copySink struct {
	column *Column
	rows   *atomic.Int64
	begun  bool
	fields []field
	key    []byte
}

var copySignature = []byte("PGCOPY\n\xff\r\n\x00")

func (s *copySink) Write(message []byte) (int, error) {
	d := decoder{rest: message}
	if !s.begun {
		s.begun = true
		signature, _ := d.bytes(len(copySignature)), d.int32()
		d.bytes(d.int32())
		if !bytes.Equal(signature, copySignature) {
			return 0, errMalformed
		}
	}
	s.fields = d.copyRow(s.fields[:0])
	keyColumns := len(s.column.key)
	switch {
	case d.failed || len(d.rest) > 0 || len(s.fields) != 0 && len(s.fields) != keyColumns+1+len(s.column.filters):
		return 0, errMalformed
	case len(s.fields) == 0: // the trailer
		return len(message), nil
	}
	s.key = s.key[:0]
	for i, f := range s.fields[:keyColumns] {
		s.key = AppendKey(s.key, i, f.value)
	}
	s.rows.Add(1)
	s.column.readLabels(s.key, s.fields[keyColumns+1:])
	return len(message), s.column.put(s.key, s.fields[keyColumns], true)
}
