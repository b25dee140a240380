package handshake

import (
	"bufio"
	"bytes"
	"cmp"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"

	"github.com/pgsindi/pgsindi/pgwire/internal/frame"
)

const (
	// maxStartupSize is Postgres's own limit.
	maxStartupSize = 10000

	// These requests have a code where a StartupMessage has the protocol's version.
	codeCancel = 80877102
	codeSSL    = 80877103
	codeGSSENC = 80877104

	// tlsHandshake is the first byte from a client that starts TLS without an SSLRequest.
	// Such a client must name the protocol alpn in its handshake.
	tlsHandshake = 0x16
	alpn         = "postgresql"
)

// A Packet is a StartupMessage or a CancelRequest. It is passed on undecoded, so
// that the client and Postgres negotiate the protocol's minor version themselves.
type Packet []byte

// A Client is a connection from a client that has not logged in yet.
type Client struct {
	Conn        net.Conn         // ReadStartup replaces it if the client uses TLS
	Certificate *tls.Certificate // the one that the client was shown; nil without TLS
	Packet      Packet
	Unread      []byte // what has been read from Conn after the packet
}

// ReadStartup answers the client's requests for encryption, and reads its packet.
// It offers TLS if certificate is not nil.
func (c *Client) ReadStartup(certificate func() *tls.Certificate) error {
	const readAhead = 1024
	in := bufio.NewReaderSize(c.Conn, readAhead)
	first, err := in.Peek(1)
	if err != nil {
		return err
	}
	asked := map[uint32]bool{}
	if first[0] == tlsHandshake {
		if certificate == nil {
			return errors.New("the client starts with TLS, which is not set up")
		}
		hello, _ := in.Peek(in.Buffered())
		c.Conn = &replayConn{c.Conn, io.MultiReader(bytes.NewReader(bytes.Clone(hello)), c.Conn)}
		if err := c.startTLS(certificate(), true); err != nil {
			return err
		}
		in.Reset(c.Conn)
	}
	for {
		if c.Packet, err = readPacket(in); err != nil {
			return err
		}
		code := c.Packet.code()
		switch {
		case code != codeSSL && code != codeGSSENC || asked[code]:
			c.Unread, _ = in.Peek(in.Buffered())
			return c.Packet.checkVersion()
		case in.Buffered() > 0:
			// A man in the middle could have injected these bytes.
			return &frame.Error{Code: protocolViolation, Message: "received unencrypted data after a request for encryption"}
		case code == codeSSL && certificate != nil && c.Certificate == nil:
			if _, err = c.Conn.Write([]byte{'S'}); err == nil {
				err = c.startTLS(certificate(), false)
			}
			in.Reset(c.Conn)
		default:
			_, err = c.Conn.Write([]byte{'N'})
		}
		if asked[code] = true; err != nil {
			return err
		}
	}
}

// A replayConn returns bytes that were already read from a connection, and then the rest.
type replayConn struct {
	net.Conn
	in io.Reader
}

func (c *replayConn) Read(p []byte) (int, error) { return c.in.Read(p) }

func (c *Client) startTLS(certificate *tls.Certificate, direct bool) error {
	conn := tls.Server(c.Conn, &tls.Config{
		Certificates: []tls.Certificate{*certificate}, MinVersion: tls.VersionTLS12, NextProtos: []string{alpn},
		SessionTicketsDisabled: true, DynamicRecordSizingDisabled: true,
	})
	if err := conn.Handshake(); err != nil {
		return fmt.Errorf("TLS handshake: %w", err)
	}
	if c.Conn, c.Certificate = conn, certificate; direct && conn.ConnectionState().NegotiatedProtocol != alpn {
		return errors.New("the client starts with TLS, but not for Postgres's protocol")
	}
	return nil
}

// isLocal reports whether the client is on this host.
func (c *Client) isLocal() bool {
	address, isTCP := c.Conn.RemoteAddr().(*net.TCPAddr)
	return isTCP && address.IP.IsLoopback() || IsUnix(c.Conn)
}

// IsUnix reports whether conn is over a Unix-domain socket.
func IsUnix(conn net.Conn) bool { return conn.LocalAddr().Network() == "unix" }

func readPacket(in io.Reader) (Packet, error) {
	packet := make(Packet, 4)
	if _, err := io.ReadFull(in, packet); err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(packet)
	if size < 8 || size > maxStartupSize {
		return nil, &frame.Error{Code: protocolViolation, Message: fmt.Sprintf("invalid length of startup packet; it must be from 8 to %d bytes", maxStartupSize)}
	}
	packet = append(packet, make([]byte, size-4)...)
	_, err := io.ReadFull(in, packet[4:])
	return packet, err
}

func (p Packet) code() uint32 { return binary.BigEndian.Uint32(p[4:]) }

// checkVersion refuses other major versions of the protocol, whose messages are framed differently.
func (p Packet) checkVersion() error {
	if major := p.code() >> 16; major != 3 && p.code() != codeCancel {
		const featureNotSupported = "0A000"
		return &frame.Error{Code: featureNotSupported, Message: fmt.Sprintf("unsupported frontend protocol %d.%d: pgsindi speaks version 3", major, uint16(p.code()))}
	}
	return nil
}

// CancelKey returns the process id and secret of a CancelRequest, in the form of
// a BackendKeyData body. ok is false if the packet is a StartupMessage.
func (p Packet) CancelKey() (key string, ok bool) {
	if p.code() != codeCancel {
		return "", false
	}
	return string(p[8:]), true
}

func cancelPacket(key string) Packet {
	return append(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, uint32(8+len(key))), codeCancel), key...)
}

// param returns a startup parameter as Postgres reads it: the last value given, truncated like a name.
func (p Packet) param(wanted string) (found string) {
	for rest := []byte(p[8:]); len(rest) > 1; {
		var name, value []byte
		name, rest = frame.CutString(rest)
		if value, rest = frame.CutString(rest); string(name) == wanted {
			found = string(frame.TruncateName(value))
		}
	}
	return found
}

// replication returns what kind of replication connection the client asks for: "", "database" or "physical".
func (p Packet) replication() string {
	switch value := strings.ToLower(p.param("replication")); {
	case value == "database":
		return value
	case slices.Contains([]string{"", "0", "f", "fa", "fal", "fals", "false", "n", "no", "of", "off"}, value):
		return ""
	}
	return "physical"
}

// Database returns the database that the client asks for. It returns "" for a
// replication connection, on which the relay must not run statements.
func (p Packet) Database() string {
	if p.replication() != "" {
		return ""
	}
	return cmp.Or(p.param("database"), p.param("user"))
}
