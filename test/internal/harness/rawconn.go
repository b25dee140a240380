package harness

import (
	"encoding/json"
	"net"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
)

// A Script is a sequence of messages from a client.
type Script = []pgproto3.FrontendMessage

// A RawConn sends messages as they are given, and describes the replies.
type RawConn struct {
	T testing.TB
	net.Conn
	frontend *pgproto3.Frontend
}

// NewRaw wraps a connection, and closes it when the test ends.
func NewRaw(t testing.TB, conn net.Conn) *RawConn {
	t.Cleanup(func() { conn.Close() })
	Must(t, conn.SetDeadline(time.Now().Add(5*time.Minute)))
	return &RawConn{t, conn, pgproto3.NewFrontend(conn, conn)}
}

// DialRaw connects to an address, and sends nothing yet.
func DialRaw(t testing.TB, address string) *RawConn {
	t.Helper()
	conn, err := net.Dial("tcp", address)
	Must(t, err)
	return NewRaw(t, conn)
}

// Startup returns the message with which a role logs in to the site's database.
func (s *Site) Startup(role string, version uint32) *pgproto3.StartupMessage {
	return &pgproto3.StartupMessage{ProtocolVersion: version, Parameters: map[string]string{"user": role, "database": s.Database}}
}

// Raw returns a connection to an address on which the owner has logged in.
func (s *Site) Raw(address string) *RawConn {
	s.T.Helper()
	c := DialRaw(s.T, address)
	WantMention(s.T, c.Exchange(s.Startup(s.Owner, pgproto3.ProtocolVersion30)), "ReadyForQuery")
	return c
}

// Encoded returns messages as the bytes that go on the wire.
func Encoded(messages ...pgproto3.FrontendMessage) (bytes []byte) {
	for _, message := range messages {
		bytes, _ = message.Encode(bytes)
	}
	return bytes
}

// Send writes messages, and does not wait for replies.
func (c *RawConn) Send(messages ...pgproto3.FrontendMessage) {
	c.T.Helper()
	_, err := c.Write(Encoded(messages...))
	Must(c.T, err)
}

// Until returns the replies up to one that mentions a text, or up to the connection's end.
func (c *RawConn) Until(text string) (replies []string) {
	for len(replies) == 0 || !strings.Contains(replies[len(replies)-1], text) {
		reply, err := c.frontend.Receive()
		if failure, ok := err.(net.Error); ok && failure.Timeout() { //nolint:errorlint // pgproto3 does not wrap it
			return append(replies, "timeout")
		} else if err != nil {
			return append(replies, "closed")
		}
		replies = append(replies, describeReply(reply))
	}
	return replies
}

// Exchange sends messages, and returns the replies up to the first ReadyForQuery.
func (c *RawConn) Exchange(messages ...pgproto3.FrontendMessage) string {
	c.T.Helper()
	c.Send(messages...)
	return strings.Join(c.Until("ReadyForQuery"), "\n")
}

var emptyFields = regexp.MustCompile(`,"\w+":(""|0\b|null)`)

// describeReply returns a reply as JSON. It leaves out what differs between any two sessions, such as
// process ids, and the line of Postgres's source that raised an error.
func describeReply(reply pgproto3.BackendMessage) string {
	switch reply := reply.(type) {
	case *pgproto3.ErrorResponse:
		reply.Line, reply.Routine, reply.SchemaName = 0, "", strings.TrimRight(reply.SchemaName, "0123456789")
	case *pgproto3.NoticeResponse:
		reply.Line = 0
	case *pgproto3.NotificationResponse:
		reply.PID = 0
	case *pgproto3.BackendKeyData:
		reply.ProcessID, reply.SecretKey = 0, make([]byte, len(reply.SecretKey))
	}
	text, _ := json.Marshal(reply)
	return emptyFields.ReplaceAllString(string(text), "")
}

// Difference shows the first place at which two traces differ. It returns "" if they are equal.
func Difference(got, want []string) string {
	if slices.Equal(got, want) {
		return ""
	}
	at := 0
	for at < min(len(got), len(want)) && got[at] == want[at] {
		at++
	}
	show := func(replies []string, from, to int) string {
		return strings.Join(replies[max(0, from):min(to, len(replies))], "\n")
	}
	return "after\n" + show(got, at-3, at) + "\ngot\n" + show(got, at, at+4) + "\nwant\n" + show(want, at, at+4)
}
