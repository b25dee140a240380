package harness

import (
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
)

// A Repeater searches at the default recall, and checks which path each search takes.
// Its tests have too few different vectors for the index to stop searching exactly.
type Repeater struct {
	*Searcher
	Link *Link
}

// Repeater starts a proxy behind a Link, and returns a Repeater that is connected to it.
func (s *Site) Repeater() Repeater {
	s.T.Helper()
	c := s.Linked().Serve().Searcher()
	c.Exec("RESET sindi.recall")
	return Repeater{c, s.Link}
}

// Takes checks that the proxy replies as Postgres does, and by which paths.
// The index must have answered each search that did not fail.
func (c Repeater) Takes(name string, want Paths, messages ...pgproto3.FrontendMessage) {
	c.T.Helper()
	c.Link.Paths()
	c.SameTrace(name, want.ShortCut+want.TurnedDown+want.Ordinary, messages...)
	WantEqual(c.T, name+": the paths", c.Link.Paths(), want)
}

// Warm runs a search twice, and checks that the second run takes the short cut.
func (c Repeater) Warm(search Script) {
	c.T.Helper()
	c.SameTrace("a first search", 1, search...)
	c.Takes("a repeated search", Paths{ShortCut: 1}, search...)
}

// Query returns a message of the simple query protocol.
func Query(sql string) *pgproto3.Query { return &pgproto3.Query{String: sql} }

// Trace sends raw messages, and describes each reply up to the last ReadyForQuery.
func (s *Session) Trace(messages Script) (replies []string) {
	s.T.Helper()
	conn := s.Conn.PgConn()
	due := 0
	for _, message := range messages {
		conn.Frontend().Send(message)
		switch message.(type) {
		case *pgproto3.Sync, *pgproto3.Query:
			due++
		}
	}
	_ = conn.Conn().SetDeadline(time.Now().Add(time.Minute))
	defer func() { _ = conn.Conn().SetDeadline(time.Time{}) }()
	for err := conn.Frontend().Flush(); due > 0; {
		var reply pgproto3.BackendMessage
		if err == nil {
			reply, err = conn.Frontend().Receive()
		}
		if err != nil {
			s.T.Fatalf("%v, after:\n%s", err, strings.Join(replies, "\n"))
		}
		if _, ready := reply.(*pgproto3.ReadyForQuery); ready {
			due--
		}
		replies = append(replies, describeReply(reply))
	}
	return replies
}

// SameTrace checks that the proxy replies as Postgres does, with the given number of searches from the index.
func (c *Searcher) SameTrace(name string, searches int, messages ...pgproto3.FrontendMessage) {
	c.T.Helper()
	before := c.Answered()
	WantEqual(c.T, name+": the difference", Difference(c.Trace(messages), c.Oracle.Trace(messages)), "")
	WantEqual(c.T, name+": searches that the index answered", c.Answered()-before, searches)
}
