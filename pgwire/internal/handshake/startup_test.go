package handshake

import (
	"bytes"
	"io"
	"net"
	"testing"
	"testing/iotest"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgsindi/pgsindi/pgwire/internal/frame"
)

// A scriptedConn is a client that has sent some bytes.
type scriptedConn struct {
	net.Conn
	in      io.Reader
	answers bytes.Buffer
}

func (c *scriptedConn) Read(p []byte) (int, error)  { return c.in.Read(p) }
func (c *scriptedConn) Write(p []byte) (int, error) { return c.answers.Write(p) }

func startupPacket(params map[string]string) []byte {
	return frame.Encode(nil, &pgproto3.StartupMessage{ProtocolVersion: 3<<16 | 99, Parameters: params})
}

func TestStartup(t *testing.T) {
	for want, params := range map[string]map[string]string{
		"shop": {"user": "app", "database": "shop"},
		"app":  {"user": "app", "replication": "off"},
		"":     {"user": "app", "database": "shop", "replication": "database"},
	} {
		input := append(frame.Encode(frame.Encode(nil, &pgproto3.GSSEncRequest{}), &pgproto3.SSLRequest{}), startupPacket(params)...)
		client := &scriptedConn{in: iotest.OneByteReader(bytes.NewReader(input))}
		c := &Client{Conn: client}
		if err := c.ReadStartup(nil); err != nil || c.Packet.Database() != want || client.answers.String() != "NN" {
			t.Errorf("%v: got %q after the answers %q: %v", params, c.Packet, client.answers.String(), err)
		}
	}
}

func FuzzStartup(f *testing.F) {
	f.Add(append(frame.Encode(nil, &pgproto3.SSLRequest{}), startupPacket(map[string]string{"user": "app"})...), true)
	f.Add(append(startupPacket(map[string]string{"user": "app"}), "Q"...), false)
	f.Add([]byte("GET / HTTP/1.1\r\n"), false)
	f.Fuzz(func(t *testing.T, input []byte, slowly bool) {
		unread := bytes.NewReader(input)
		client := &scriptedConn{in: unread}
		if slowly {
			client.in = iotest.OneByteReader(unread)
		}
		c := &Client{Conn: client}
		if c.ReadStartup(nil) != nil {
			return
		}
		if !bytes.HasSuffix(input[:len(input)-unread.Len()-len(c.Unread)], c.Packet) || len(c.Packet.Database()) > frame.MaxNameSize || client.answers.Len() > 2 {
			t.Errorf("read %q, leaving %d bytes", c.Packet, unread.Len())
		}
	})
}
